"""Judging candidates against a fit's residuals: all at once, or one after another."""

import heapq
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Ints
from hglm.errors import DataWarning, warn
from hglm.formula import Design, DesignSpec
from hglm.formula.curve import Curve
from hglm.formula.frame import Frame
from hglm.formula.labels import listed
from hglm.formula.pair import PAIR_SIZES
from hglm.results.screening import candidates, leaks
from hglm.results.screening.candidates import Candidate
from hglm.results.screening.columns import Column, examine
from hglm.results.screening.evidence import Assessment, CellSums, Gain, pvalue
from hglm.results.screening.working import WorkingRows

# With fewer distinct rows than these, they are the classes of a tariff, and not repeated policies.
_MANY_DISTINCT = 500
# So they are if each comes more often than this, on average: three years by the month.
_MOST_REPEATS = 36
# A curve that takes this many degrees of freedom for each band of a pair has steps within those.
_JAGGED = 1.5


class Screen:
    """The residuals of one fit, against which candidates are judged.

    Parameters
    ----------
    repeats : int array or None
        Codes that are equal on rows that may be one policy's. Their scores are not independent.

    Attributes
    ----------
    dispersion : float
        How many times its nominal variance a sum of scores has.
    clustering : float
        The part of that which comes from repeated rows.
    """

    def __init__(self, rows: WorkingRows, repeats: Ints | None) -> None:
        self._rows = rows
        by_row = rows.dispersion()
        by_policy = by_row if repeats is None or rows.absorbed else rows.dispersion(repeats)
        self.dispersion = max(by_row, by_policy, 1.0)
        self.clustering = self.dispersion / max(by_row, 1.0)
        squares = rows.scores**2
        spreads = squares * (rows.weights.sum() / (squares.sum() or 1.0))
        self._vectors = np.column_stack([rows.scores, rows.weights, spreads])
        self._assessments: dict[str, Assessment] = {}

    def gain(self, candidate: Candidate) -> Gain:
        """Give a candidate's evidence, beyond the fit and any candidates that were taken."""
        if assessment := self._assessments.get(candidate.term):
            return assessment.gain(candidate.sums(self._rows.scores[:, None])[0])
        scores, weights, spreads = candidate.sums(self._vectors)
        shared = self._rows.absorbed and self._rows.shared(candidate.cells, candidate.n_cells)
        assessment = candidate.assess(CellSums(weights, spreads, shared, self.dispersion))
        self._assessments[candidate.term] = assessment
        return assessment.gain(scores)

    def choose(
        self, offered: Sequence[Candidate], is_enough: Callable[[float, int], bool]
    ) -> tuple[list[Candidate], dict[str, float]]:
        """Take the best candidate out of the residuals, and so on while its evidence `is_enough`.

        So of two columns that say the same, only one is taken. `is_enough` also gets the number
        that were taken before. Gives those taken, and each candidate's evidence when last judged.
        """
        evidence = {candidate.term: self.gain(candidate).evidence for candidate in offered}
        queue = [(-evidence[candidate.term], k) for k, candidate in enumerate(offered)]
        heapq.heapify(queue)
        taken: list[Candidate] = []
        # Evidence seldom rises as others are taken, so only the leader is judged again.
        while queue and is_enough(-queue[0][0], len(taken)):
            _, k = heapq.heappop(queue)
            gain = self.gain(offered[k])
            evidence[offered[k].term] = gain.evidence
            is_best = not queue or gain.evidence >= -queue[0][0]
            if is_best and is_enough(gain.evidence, len(taken)):
                taken.append(offered[k])
                self._rows = self._rows.after(gain.effects[offered[k].cells])
                self._vectors[:, 0] = self._rows.scores
            else:
                heapq.heappush(queue, (-gain.evidence, k))
        return taken, evidence


def repeated_rows(columns: Sequence[Column]) -> Ints | None:
    """Give equal codes to rows that are alike in every column, if there are many such sets."""
    if not columns:
        return None
    hashes = np.zeros(len(columns[0].frame), dtype=np.uint64)
    for column in columns:
        values = column.levels if column.is_factor else column.frame[column.name]
        hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(
            getattr(values, "codes", values)
        )
    codes, distinct = pd.factorize(hashes)
    least = max(_MANY_DISTINCT, len(codes) / _MOST_REPEATS)
    return codes if least <= len(distinct) < len(codes) else None


def rows_of(design: Design, data: Any, positions: Ints) -> Frame:
    """Give the rows of a design with every column of the data, and with their volumes."""
    frame = Frame(data)
    chosen = np.zeros(len(frame), dtype=bool)
    chosen[positions] = True
    return frame.select(chosen).with_volume(design.volume)


def outcome_columns(spec: DesignSpec, frame: Frame) -> set[Any]:
    """Name the columns of the response, the exposure, the weights and the offsets."""
    sources = spec.sources
    names = [name for x in (*sources.response, *sources.offsets) for name in x.columns]
    names += [name for text in sources.options.values() if text for name in frame.columns_of(text)]
    return {found for name in names for found in frame.find(name)}


def factor_columns(spec: DesignSpec) -> set[str]:
    """Name the columns that already have an effect for each of their values."""
    fixed = spec.fixed.ordinary
    alone = (fixed.factors[own[0]] for own in fixed.term_factors.values() if len(own) == 1)
    names = {x.expression.columns[0] for x in alone if x.levels is not None and _is_bare(x)}
    plain = (group for group in spec.groups if len(group.factors) == 1 and group.step is None)
    return names | {group.factors[0] for group in plain if "Intercept" in group.columns}


def jagged_columns(smooths: pd.DataFrame, spec: DesignSpec) -> set[str]:
    """Name the numbers whose fitted curves take more degrees of freedom than a pair has bands."""
    fixed = spec.fixed
    curves = (term for term in fixed.smooths if isinstance(term, Curve))
    jagged = (x for x in curves if smooths.loc[x.term, "edf"] > _JAGGED * PAIR_SIZES.bands)
    return {name for curve in jagged for name in fixed.factors[curve.factor].expression.columns}


def _is_bare(factor: Any) -> bool:
    code = factor.expression.code
    return code == "_0" or code.startswith(("C(_0)", "C(_0,"))


def screen_table(
    design: Design,
    smooths: pd.DataFrame,
    rows: WorkingRows,
    frame: Frame,
    names: Sequence[str] | None,
    with_pairs: bool,
) -> pd.DataFrame:
    """Give the table of `HGLMResults.screen`."""
    spec = design.spec
    factors = factor_columns(spec)
    were_named = names is not None
    if names is None:
        outcomes = outcome_columns(spec, frame)
        names = [name for name in frame.names if name not in outcomes]
    else:
        for name in names:
            frame.require(name)
    examined = {name: examine(name, frame, factors) for name in names}
    columns = [column for column in examined.values() if isinstance(column, Column)]
    reasons = [f"{name!r}, because {x}" for name, x in examined.items() if isinstance(x, str)]
    if were_named and reasons:
        warn(f"Passed over {'; '.join(reasons)}.", DataWarning)
    offered = [candidates.main_effect(x) for x in columns if x.name not in factors]
    _warn_of_leaks(offered, design)
    offered += candidates.pairs(columns, jagged_columns(smooths, spec)) if with_pairs else []
    screen = Screen(rows, repeated_rows(columns))
    evidence = {x.term: screen.gain(x).evidence for x in offered if not x.is_in(spec.fixed)}
    table = pd.Series(evidence, dtype=float).rename_axis("term").to_frame("evidence")
    table["pvalue"] = pvalue(table["evidence"].to_numpy())
    return table.sort_values("evidence", ascending=False, kind="stable")


def _warn_of_leaks(mains: Sequence[Candidate], design: Design) -> None:
    response = design.response
    assert response is not None
    signs = (leaks.tells_the_zeros, leaks.is_suspect)
    if names := [x.columns[0].name for x in mains if any(sign(x, response) for sign in signs)]:
        warn(
            f"{listed(names)} may give the response away, as the claim amount does in a model of "
            "counts. Use only columns that are known beforehand, and name those in columns=.",
            DataWarning,
        )
