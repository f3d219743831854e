"""`discover`: fit, screen the residuals, add what they bear out, and fit again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hglm.discovery.choice import FALSE_COLUMN, FALSE_PAIR, MOST_PAIRS, Bar
from hglm.discovery.request import Request
from hglm.errors import DataError, DataWarning, ModelError, holding_warnings, warn, whole_number
from hglm.formula import Design
from hglm.formula.frame import Frame, is_partitioned
from hglm.formula.labels import listed
from hglm.formula.safety import expressions
from hglm.model import fit
from hglm.report.progress import status_line
from hglm.results import HGLMResults
from hglm.results.screening import candidates, leaks
from hglm.results.screening.candidates import Candidate
from hglm.results.screening.columns import Column, examine
from hglm.results.screening.screen import (
    Screen,
    factor_columns,
    jagged_columns,
    outcome_columns,
    repeated_rows,
    rows_of,
)
from hglm.results.screening.working import WorkingRows

# Those after the first fit. The first round has only single columns, and few need a fourth.
_MOST_ROUNDS = 5
# A term whose effects have fewer degrees of freedom than this does nothing, and is taken out.
_IDLE = 0.01
# Another fit is made only for this share of the evidence that is in the model already.
_WORTH_A_FIT = 0.02
# Repeated rows are worth a warning if they multiply the variance of sums by this.
_CLUSTERED = 1.5


def discover(
    formula: str,
    data: Any,
    *,
    pairs: int | None = None,
    verbose: bool | None = None,
    **options: Any,
) -> HGLMResults:
    """Find which columns, curves and interactions the data support, and fit that model.

    Each numeric column is tried as ``curve(x)``, each factor as ``(1 | g)``, and each two columns
    as the interaction ``pair(a, b)``. All these terms are shrunk by credibility. Columns of
    identifiers, constants and dates are skipped.

    Parameters
    ----------
    formula : str
        What to try, such as ``"claims ~ . + C(year) - name"``. A column's name by itself is a
        candidate, which is kept only if the data support it. A dot stands for every column that the
        formula and the options do not otherwise use, and a minus sign rules a column out. Any other
        term, such as ``C(year)``, is always kept as you wrote it.
    data : DataFrame
        The rows. They must be in memory, and not in a Dask DataFrame.
    pairs : int, optional
        The maximum number of interactions to keep, by default 30. Give 0 for main effects only.
    verbose : bool, optional
        Whether to print progress to standard error. By default a long search does so if it runs in
        a terminal.
    **options
        Options of `hglm.fit`, such as `family` and `exposure`. Here the default for `missing` is
        "level", which keeps rows that lack a predictor.

    Returns
    -------
    HGLMResults
        An ordinary fit. You can edit its `formula`, and give that to `hglm.fit`. Its `evidence`
        lists the terms that were kept and those that were not. Its p-values do not allow for the
        search, so they overstate significance.

    Examples
    --------
    >>> import hglm
    >>> policies = hglm.datasets.simulate_motor(20_000, seed=1)
    >>> fit = hglm.discover("nclaims ~ age + fuel", policies, family="poisson", exposure="years")
    >>> bool(fit.evidence.loc["curve(age)", "kept"])
    True
    """
    if is_partitioned(data):
        raise DataError(
            "discover needs the rows in memory. Give it a sample, and then fit its formula to the "
            "whole Dask DataFrame with hglm.fit."
        )
    if options.get("clusters") is not None:
        raise ModelError(
            "discover takes no clusters=. Write a term such as (1 | policy) for repeated rows, and "
            "then give the formula that it finds to hglm.fit, with clusters=."
        )
    most_pairs = MOST_PAIRS if pairs is None else whole_number("pairs", pairs, 0)
    frame = Frame(data)
    request = Request.read(formula, frame)
    with status_line(verbose, "fitting the written terms") as show:
        search = _Search(request, frame, {"missing": "level", **options}, most_pairs, show)
        search.run()
    return search.result()


class _Search:
    """The candidates, those that are in the model, and its latest fit."""

    def __init__(
        self,
        request: Request,
        data: Frame,
        options: dict[str, Any],
        most_pairs: int,
        show: Callable[[str], None],
    ) -> None:
        self._request = request
        self._data = data
        self._options = options
        self._most_pairs = most_pairs
        self._show = show
        self._kept: list[Candidate] = []
        self._evidence: dict[str, float] = {}
        self._passed_over: dict[str, str] = {}
        self._cautions: list[str] = []
        self._refit()
        design = self._design
        self._positions = design.rows
        show("reading the columns")
        self._mains = self._main_effects(design)
        self._columns = [main.columns[0] for main in self._mains]
        self._repeats = repeated_rows(self._columns)
        self._pairs: list[Candidate] = []
        factors = factor_columns(design.spec)
        self._mains = [
            x
            for x in self._mains
            if not x.is_in(design.spec.fixed) and x.columns[0].name not in factors
        ]

    def run(self) -> None:
        """Add single columns first, since a pair's evidence is against a model that has them."""
        screen = self._screen()
        self._add(self._choose(screen, self._mains, FALSE_COLUMN, len(self._mains)), [])
        if self._most_pairs:
            offered = candidates.pairs(
                self._columns, jagged_columns(self._fit.smooths, self._design.spec)
            )
            self._pairs = [x for x in offered if not x.is_in(self._design.spec.fixed)]
        tried = {candidate.term for candidate in self._kept}
        for _ in range(_MOST_ROUNDS - 1):
            idle = self._idle()
            screen = self._screen()
            new = self._choose(screen, self._mains, FALSE_COLUMN, len(self._mains), tried)
            new += self._choose(screen, self._pairs, FALSE_PAIR, self._most_pairs, tried)
            tried |= {candidate.term for candidate in new}
            if not self._is_worth_a_fit(new):
                break
            self._add(new, idle)
        self._add([], self._idle())
        if screen.clustering > _CLUSTERED:
            self._cautions.append(
                "Rows that are alike in every column also have alike residuals, as the years of "
                f"one policy do. Their sums vary {screen.clustering:.1f} times as much as if the "
                "rows were independent. The search allows for that, but the shrinkage and the "
                "standard errors do not. Add a term such as (1 | policy) to the formula."
            )

    def result(self) -> HGLMResults:
        """Give the last fit with its warnings, and with the evidence."""
        for message in self._cautions:
            warn(message, DataWarning)
        for message, category in self._held:
            warn(message, category)
        found = self._fit
        warnings = (*self._cautions, *found._estimates.warnings)
        estimates = replace(found._estimates, selection=self._table(), warnings=warnings)
        return type(found)(estimates, found._spec, found._design, found._training)

    @property
    def _design(self) -> Design:
        return self._fit._rows()

    def _main_effects(self, design: Design) -> list[Candidate]:
        """Give each candidate column its term, and note why any other has none."""
        frame = rows_of(design, self._data, self._positions)
        response = design.response
        assert response is not None
        mains = []
        for name in self._candidate_names(design, frame):
            column = examine(name, frame, factor_columns(design.spec))
            if not isinstance(column, Column):
                self._passed_over[str(name)] = column
                continue
            main = candidates.main_effect(column)
            if leaks.tells_the_zeros(main, response):
                self._passed_over[name] = "it gives the response away"
                self._cautions.append(
                    f"{name!r} gives the response away: it tells nearly every row whose "
                    f"{design.spec.response_name} is zero from the others. It is left out. If it "
                    f"is known beforehand, write {main.term} in the formula."
                )
                continue
            if leaks.is_suspect(main, response):
                self._cautions.append(
                    f"{name!r} may give the response away, as it almost determines "
                    f"{design.spec.response_name} for many rows. If it is not known beforehand, "
                    f"take it out by writing - {column.quoted} in the formula."
                )
            mains.append(main)
        if unused := [name for name in self._request.named if name in self._passed_over]:
            reasons = "; ".join(f"{name!r}, because {self._passed_over[name]}" for name in unused)
            self._cautions.append(f"Passed over {reasons}.")
        return mains

    def _candidate_names(self, design: Design, frame: Frame) -> list[Any]:
        request = self._request
        outcomes = outcome_columns(design.spec, frame)
        if wrong := [name for name in request.named if name in outcomes]:
            raise DataError(
                f"{listed(wrong)} gives the response, the exposure, a weight or an offset, so it "
                "cannot be a candidate. To rate on it, write its term, such as curve(x)."
            )
        used = [name for x in expressions(design.spec) for name in x.columns]
        used += [name for group in design.spec.groups for name in group.factors]
        taken = {*outcomes, *request.excluded, *(x for name in used for x in frame.find(name))}
        others = [name for name in frame.names if name not in taken] if request.has_dot else []
        return list(dict.fromkeys([*request.named, *others]))

    def _screen(self) -> Screen:
        self._show(f"screening {len(self._mains)} columns and {len(self._pairs):,} pairs")
        design = self._design
        rows = WorkingRows.of(self._fit._estimates, design, were_fitted=True)
        places = np.searchsorted(self._positions, design.rows)
        return Screen(rows.placed(places, len(self._positions)), self._repeats)

    def _choose(
        self,
        screen: Screen,
        offered: Sequence[Candidate],
        level: float,
        most: int,
        tried: frozenset[str] | set[str] = frozenset(),
    ) -> list[Candidate]:
        n_kept = sum(candidate in self._kept for candidate in offered)
        bar = Bar(level, len(offered), n_kept, most)
        taken, evidence = screen.choose([x for x in offered if x.term not in tried], bar.is_cleared)
        self._evidence |= evidence
        return taken

    def _is_worth_a_fit(self, new: Sequence[Candidate]) -> bool:
        gain, so_far = (sum(self._evidence[x.term] for x in own) for own in (new, self._kept))
        has_pairs = any(len(candidate.columns) > 1 for candidate in self._kept)
        return gain > _WORTH_A_FIT * so_far * has_pairs

    def _add(self, new: Sequence[Candidate], idle: Sequence[Candidate]) -> None:
        if new or idle:
            kept = [*(x for x in self._kept if x not in idle), *new]
            # Single columns in the order of the data, and then pairs from the strongest.
            self._kept = [x for x in self._mains if x in kept] + [
                x for x in kept if x in self._pairs
            ]
            self._show(f"fitting {len(self._kept)} terms")
            self._refit()

    def _refit(self) -> None:
        formula = self._request.formula([candidate.term for candidate in self._kept])
        with holding_warnings() as self._held:
            self._fit = fit(formula, self._data, verbose=False, **self._options)

    def _idle(self) -> list[Candidate]:
        """List the chosen terms to which the fit gave no variance."""
        edf = self._fit.smooths["edf"]
        labels = {*edf.index[edf < _IDLE], *(f"(1 | {label})" for label in self._fit.boundary)}
        return [candidate for candidate in self._kept if candidate.label in labels]

    def _table(self) -> pd.DataFrame:
        kept = {candidate.term for candidate in self._kept}
        table = pd.Series(self._evidence, dtype=float).to_frame("evidence")
        table["kept"] = table.index.isin(kept)
        table["note"] = ""
        table = table.sort_values(["kept", "evidence"], ascending=False, kind="stable")
        notes = {name: f"Passed over, because {why}." for name, why in self._passed_over.items()}
        others = pd.DataFrame({"evidence": np.nan, "kept": False, "note": pd.Series(notes)})
        return (pd.concat([table, others]) if notes else table).rename_axis("term")
