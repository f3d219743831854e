"""A tariff in words, for those who sign it or build it."""

import numpy as np

from hglm.formula.expression import KNOWN, Expression
from hglm.formula.labels import listed
from hglm.formula.pooling import OTHERS
from hglm.tariff.keys import Key, marks_missing, spelt_out
from hglm.tariff.peril import offset_rule
from hglm.tariff.table import RatingTable

_BEYOND = {
    "level": "Outside {} to {} it stays level.",
    "unfitted": "Outside {} to {} it stays level, which the model does not.",
    "linear": "Outside {} to {} it goes on along the line through its last two points.",
    "periodic": "It repeats outside {} to {}.",
}


def rule(table: RatingTable) -> str:
    """Say how a row gets its entry: also an unseen level, and a value out of range."""
    if table.role == "offset":
        text = offset_rule(table)
        return f"{text[0].upper()}{text[1:]}."
    if marks_missing(table.keys):
        (marker,) = table.expressions
        return (
            f"A row that lacks {' or '.join(marker.columns)} takes the entry "
            f"{marker.if_missing!r}, and any other row takes {KNOWN!r}."
        )
    sentences = []
    if labels := [key.heading for key in table.keys if not key.is_curve]:
        sentences.append(f"Look up {' and '.join(labels)}.")
        if any(key.bands for key in table.keys):
            sentences.append("The outer bands are open.")
        if not np.isnan(table.unseen):
            is_served = all(key.expression.if_missing is not None for key in table.keys)
            which = "unseen" if is_served else "unseen or missing"
            sentences.append(f"An {which} level takes {table.unseen:.8g}.")
        elif closed := [x for x in table.keys if not (x.bands or x.is_curve or x.is_pooled)]:
            of = f" of {closed[0].heading}" * any(key.is_pooled for key in table.keys)
            sentences.append(f"An unseen level{of} has no rate.")
        sentences += [
            f"A level of {key.heading} that is not listed takes {OTHERS!r}."
            for key in table.keys
            if key.is_pooled
        ]
    for k, key in enumerate(table.keys):
        if key.beyond is not None:
            how = "the logarithm linearly" if table.multiplicative else "linearly"
            sentences.append(f"Between points of {key.heading}, interpolate {how}.")
            sentences.append(
                _BEYOND[key.beyond].format(*(f"{x:g}" for x in table.layer(k)[[0, -1]]))
            )
    if table.covariates:
        power = " times ".join(covariate.text for covariate in table.covariates)
        action = "Raise the entry to the power of" if table.multiplicative else "Multiply it by"
        sentences.append(f"{action} {power}, whatever its size.")
    sentences += [_missing_rule(x) for x in table.expressions if x.if_missing is not None]
    if table.cells["value"].isna().any():
        sentences.append("An empty entry has no rate.")
    return " ".join(sentences)


def _missing_rule(expression: Expression) -> str:
    value = expression.if_missing
    shown = f"{value:.8g}" if isinstance(value, float) else repr(value)
    subject = "it" if Key(expression).own_column else spelt_out(expression)
    return f"If {' or '.join(expression.columns)} is missing, take {subject} as {shown}."


def doubt(table: RatingTable) -> str | None:
    """Name the entries that are no estimates, if there are any."""
    if not (flagged := table.cells["no_claims"] > 0).any():
        return None
    which = f" at {listed(table.cells.index[flagged])}" if table.keys else ""
    return (
        f"The entry of {table.name!r}{which} is no estimate, because its rows had no claims (or, "
        "in a binomial model, only failures or only successes). Override it, or merge levels or "
        "make the factor random, and fit again."
    )
