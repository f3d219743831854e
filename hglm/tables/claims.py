"""Joining a table of claims to a table of policies."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError, DataWarning, FormulaError, warn
from hglm.formula.frame import Frame, is_partitioned, suggestion, where
from hglm.formula.labels import Labels, check_exact, listed, spelling, with_missing_level
from hglm.tables.whole import as_pandas, refuse_overwriting


def attach_claims(
    policies: Any,
    claims: Any,
    *,
    on: str | Sequence[str],
    amount: str | None = None,
    by: str | None = None,
) -> pd.DataFrame:
    """Give each policy the number and the total amount of its claims, for each peril.

    A nil claim, whose amount is zero, is not counted. Claims that match no policy are left out,
    with a warning that gives their number and amount.

    Parameters
    ----------
    policies : DataFrame
        One row for each value of the key. It is not modified.
    claims : DataFrame
        One row for each claim.
    on : str or list of str
        The key: the columns that both tables have, such as ``["policy", "year"]``. The values
        2003, 2003.0 and "2003" match each other.
    amount : str, optional
        The claims' column of amounts, none of which may be missing or negative. Without it, every
        claim is counted.
    by : str, optional
        The claims' column that names the peril. Claims with none go under the peril "Missing".

    Returns
    -------
    DataFrame
        The policies in their order, with ``n_<peril>`` and ``amount_<peril>`` for each peril, or
        with ``n_claims`` and ``amount_claims`` if there is no `by`. Spaces and signs in a peril's
        name become underscores, so that a formula can name its columns.

    Examples
    --------
    >>> import hglm
    >>> policies = {"policy": [1, 2]}
    >>> claims = {"policy": [2, 2, 2], "paid": [100.0, 0.0, 250.0]}
    >>> hglm.attach_claims(policies, claims, on="policy", amount="paid")
       policy  n_claims  amount_claims
    0       1         0            0.0
    1       2         2          350.0
    """
    keys: list[Any] = list(on) if isinstance(on, list | tuple | pd.Index) else [on]
    if not keys:
        raise DataError("on= must name the columns that tie a claim to its policy.")
    policy_rows = _read(policies, keys, "policies")
    claim_rows = _read(claims, [*keys, *(x for x in (amount, by) if x is not None)], "claims")
    amounts = np.ones(len(claim_rows)) if amount is None else _amounts(claim_rows, amount)
    owners = _find_policies(policy_rows, claim_rows, keys)
    perils = _perils(claim_rows, by)

    added = {}
    for code, name in enumerate(_column_endings(perils.levels)):
        own = (perils.codes == code) & (owners >= 0) & (amounts > 0)
        added[f"n_{name}"] = np.bincount(owners[own], minlength=len(policy_rows))
        if amount is not None:
            totals = np.bincount(owners[own], amounts[own], minlength=len(policy_rows))
            added[f"amount_{name}"] = totals.astype(float)
    refuse_overwriting(policy_rows, added, "policies")
    _warn_of_no_policy(claim_rows, keys, owners < 0, None if amount is None else amounts)
    return as_pandas(policies).assign(**added)


def _read(table: Any, columns: Sequence[str], what: str) -> Frame:
    if is_partitioned(table):
        raise DataError(f"attach_claims works in memory. Call .compute() on the {what}.")
    frame = Frame(table)
    for name in columns:
        if not frame.find(name):
            hint = suggestion(str(name), frame.names)
            raise FormulaError(f"The {what} have no column {name!r}.{hint}")
    return frame


def _amounts(claims: Frame, name: str) -> Floats:
    amounts = claims.numbers(name)
    if (unknown := ~np.isfinite(amounts)).any():
        raise DataError(
            f"The claims' {name!r} is missing or infinite {where(claims.index, unknown)}. Fill in "
            "an estimate, or 0 for a nil claim."
        )
    if (negative := amounts < 0).any():
        raise DataError(
            f"The claims' {name!r} is negative {where(claims.index, negative)}, by "
            f"{_money(-amounts[negative].sum())} in all. Add each recovery to its claim, so that a "
            "claim has one row, and set what is still negative to 0."
        )
    return amounts


def _find_policies(policies: Frame, claims: Frame, keys: Sequence[str]) -> Ints:
    """Give the position of each claim's policy, or −1."""
    policy_codes = []
    claim_codes = []
    for name in keys:
        labels = policies.labels(name)
        if (gaps := labels.codes < 0).any():
            raise DataError(
                f"The policies' {name!r} is missing {where(policies.index, gaps)}, so their claims "
                "cannot be found. Fill it in, or drop those rows."
            )
        check_exact(labels.levels, name)
        policy_codes.append(labels.codes.astype(np.int64))
        claim_codes.append(claims.labels(name).among(labels.levels, name).astype(np.int64))
    known = pd.MultiIndex.from_arrays(policy_codes)
    if (again := known.duplicated()).any():
        repeated = _key_values(policies, keys, again)
        raise DataError(
            f"The policies repeat {len(repeated):,} value{'s' * (len(repeated) > 1)} of the key, "
            f"so a claim could belong to several rows: {listed(repeated)}. If the rows are copies, "
            f"remove them with policies.drop_duplicates({list(keys)!r}). If they are periods of "
            "cover, add to on= a column that tells them apart, such as the year."
        )
    return known.get_indexer(pd.MultiIndex.from_arrays(claim_codes))


def _key_values(frame: Frame, keys: Sequence[str], rows: Bools) -> pd.Index:
    """Give the distinct keys of some rows, for a message."""
    columns = [frame.labels(name)[rows] for name in keys]
    values = [pd.Categorical.from_codes(x.codes, x.levels).astype(object) for x in columns]
    return (pd.MultiIndex.from_arrays(values) if len(keys) > 1 else pd.Index(values[0])).unique()


def _perils(claims: Frame, by: str | None) -> Labels:
    if by is None:
        return Labels(np.zeros(len(claims), dtype=np.int32), pd.Index(["claims"]))
    perils = claims.labels(by)
    if not (gaps := perils.codes < 0).any():
        return perils
    perils = with_missing_level(perils)
    warn(
        f"The claims' {by!r} is missing {where(claims.index, gaps)}. Those claims go under the "
        f"peril {perils.levels[-1]!r}.",
        DataWarning,
    )
    return perils


def _column_endings(perils: pd.Index) -> list[str]:
    endings = pd.Index([re.sub(r"\W+", "_", spelling(x)).strip("_") for x in perils], dtype=object)
    if (alike := endings.duplicated(keep=False)).any():
        raise DataError(
            f"The perils {listed(perils[alike])} differ only in spaces or signs, so their columns "
            "would have the same name. Give them one spelling, or clearly different names."
        )
    return endings.tolist()


def _warn_of_no_policy(
    claims: Frame, keys: Sequence[str], lost: Bools, amounts: Floats | None
) -> None:
    if not lost.any():
        return
    cost = ""
    if amounts is not None:
        cost = f" Their amount is {_money(amounts[lost].sum())} of {_money(amounts.sum())}."
    warn(
        f"No policy was found for {lost.sum():,} of {len(lost):,} claims, which are left out."
        f"{cost} Their keys include {listed(_key_values(claims, keys, lost), 3)}.",
        DataWarning,
    )


def _money(amount: float) -> str:
    return f"{amount:,.2f}".removesuffix(".00")
