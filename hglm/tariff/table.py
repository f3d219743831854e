"""One rating table: its entries, and the entry that each row gets."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from hglm._typing import Bools, Floats, Ints
from hglm.errors import DataError, DataWarning, ModelError, warn
from hglm.families import nearest
from hglm.formula.expression import Expression
from hglm.formula.frame import Frame, where
from hglm.formula.labels import MISSING, Labels, listed, spelling
from hglm.formula.pooling import OTHERS
from hglm.report.document import label
from hglm.tariff.keys import Covariate, Key, marks_missing

#: The columns of a table's cells.
COLUMNS = ["value", "lower", "upper", "exposure", "no_claims"]
#: Intervals are of 95%.
Z = float(ndtri(0.975))
# From these degrees of freedom a t is normal to eight digits.
_NORMAL_FROM = 1e9
# A chart has no room to name more bands than these.
_MOST_NAMED_BANDS = 30
#: What a table is for. Of the last kind only the entry for an unseen level does anything.
ROLES = ("term", "offset", "unseen levels")

KeyValues = Sequence[Labels | Floats]


@dataclass(frozen=True)
class RatingTable:
    """Entries that multiply, each to the power of its covariates; or amounts, times them.

    Attributes
    ----------
    cells : DataFrame
        `COLUMNS`, by the keys' labels or points. What is unknown is NaN. ``no_claims`` is one
        where the entry has no finite estimate.
    unseen : float
        The entry for a level that the table lacks. NaN if such a row has no rate.
    error_root : (cells, k) array or None
        For a fixed term, R such that R R' is the covariance of its effects.
    typical : float
        The product of the covariates at the fitted rows' means, or NaN.
    error_forms : (1 + m, k, k) array or None
        In a small design, quadratic forms in a row of R: the first gives the effect's variance,
        and the others m independent parts of the error in that. None if the errors are normal.
    is_clipped : bool
        Whether it was given a floor or a ceiling, which rebalancing must then respect.
    """

    name: str
    keys: tuple[Key, ...]
    cells: pd.DataFrame
    multiplicative: bool
    covariates: tuple[Covariate, ...] = ()
    unseen: float = math.nan
    error_root: Floats | None = None
    role: str = "term"
    typical: float = math.nan
    error_forms: Floats | None = None
    is_clipped: bool = False

    @classmethod
    def of(
        cls, name: str, keys: Iterable[Key], values: pd.Series, multiplicative: bool, **others: Any
    ) -> "RatingTable":
        """Take entries with no intervals and no exposure."""
        cells = values.astype(float).to_frame("value").reindex(columns=COLUMNS)
        return cls(name, tuple(keys), cells.assign(no_claims=0.0), multiplicative, **others)

    @property
    def values(self) -> pd.Series:
        """The entries."""
        return self.cells["value"].rename(self.name).copy()

    @property
    def neutral(self) -> float:
        """The entry that changes nothing."""
        return float(self.multiplicative)

    @property
    def expressions(self) -> list[Expression]:
        """All that it evaluates."""
        return [key.expression for key in self.keys] + [
            x.factor.expression for x in self.covariates
        ]

    @property
    def columns(self) -> list[str]:
        """The data columns in use."""
        return list(dict.fromkeys(name for x in self.expressions for name in x.columns))

    @property
    def needed(self) -> list[str]:
        """The columns without which a row has no rate. A missing level is an unseen one."""
        optional = (
            []
            if np.isnan(self.unseen)
            else [key.expression for key in self.keys if not key.is_curve]
        )
        needed = (x for x in self.expressions if not (x.plain and any(x is y for y in optional)))
        return [name for x in needed if x.if_missing is None for name in x.columns]

    @property
    def level_names(self) -> list[str]:
        """Each cell's label for a chart or a page, which says if the entry is no estimate."""
        flagged = zip(self.cells.index, self.cells["no_claims"] > 0, strict=True)
        return [label(level) + " (no estimate)" * is_empty for level, is_empty in flagged]

    @property
    def has_missing_level(self) -> bool:
        """Whether a key has a null label, which no row could match."""
        return any(self.layer(k).hasnans for k in range(len(self.keys)))

    @property
    def is_steps(self) -> bool:
        """Whether it is drawn as steps: that of curve(), or one of very many bands."""
        if len(self.keys) != 1 or self.keys[0].is_curve:
            return False
        is_long = bool(self.keys[0].bands) and len(self.cells) > _MOST_NAMED_BANDS
        return self.name.startswith("curve(") or is_long

    @property
    def is_pair(self) -> bool:
        """Whether it is that of pair(), which is drawn as a heat map."""
        return len(self.keys) == 2 and self.name.startswith("pair(")

    @property
    def spare_cells(self) -> Bools:
        """Mark the cells of a level for missing or unseen values that has no exposure at all."""
        is_empty = self.cells["exposure"] == 0
        spare = np.zeros(len(self.cells), dtype=bool)
        for k, key in enumerate(self.keys):
            labels = self.cells.index.get_level_values(k).astype(object)
            for name in () if key.is_curve else (MISSING, OTHERS):
                spare |= (labels == name) & is_empty[labels == name].all()
        return spare

    def layer(self, k: int) -> pd.Index:
        """Give the distinct labels or points of a key."""
        return self.cells.index.unique(k)

    def to_effects(self, entries: Any) -> Any:
        """Put entries on the scale on which they add."""
        with np.errstate(divide="ignore"):
            return np.log(entries) if self.multiplicative else entries

    def from_effects(self, effects: Any) -> Any:
        """Undo `to_effects`."""
        with np.errstate(over="ignore"):
            return np.exp(effects) if self.multiplicative else effects

    def locate(self, values: KeyValues, n: int) -> tuple[Ints, Floats]:
        """Give the cells that each row takes from, and their weights, as (corners, n) arrays.

        With no curve a row has one cell. It is −1 where the table lacks the row's labels.
        """
        index = self.cells.index
        places = np.zeros((1, n), dtype=np.int64)
        weights = np.ones((1, n))
        own = np.zeros(len(index), dtype=np.int64)
        for k, (key, value) in enumerate(zip(self.keys, values, strict=True)):
            layer = self.layer(k)
            if isinstance(value, Labels):
                codes, shares = value.among(layer, key.heading)[None], np.ones((1, n))
            else:
                codes, shares = key.bracket(layer.to_numpy(float), value)
            # Numbering the combinations afresh for each key keeps the numbers small.
            own, known = pd.factorize(
                own * len(layer) + layer.get_indexer(index.get_level_values(k))
            )
            joined = np.where(
                (places[:, None] < 0) | (codes < 0), -1, places[:, None] * len(layer) + codes
            )
            shape = len(places) * len(codes), n
            places = pd.Index(known).get_indexer(joined.ravel()).reshape(shape)
            weights = (weights[:, None] * shares).reshape(shape)
        return places, weights

    def read_keys(self, frame: Frame, context: Mapping[str, Any]) -> KeyValues:
        """Give the rows' labels and numbers."""
        return [key.read(frame, context) for key in self.keys]

    def nearest_cells(self, frame: Frame, context: Mapping[str, Any]) -> Ints:
        """Give the one cell that each row belongs to most, or −1."""
        places, weights = self.locate(self.read_keys(frame, context), len(frame))
        return places[weights.argmax(axis=0), np.arange(len(frame))]

    def interpolate(self, entries: Any, unseen: float, places: Ints, weights: Floats) -> Floats:
        """Give some entries, one for each cell, at rows that `locate` has placed."""
        found = np.append(entries, unseen)[places]
        if len(found) == 1:
            return found[0]
        effects = np.where(weights == 0, 0.0, self.to_effects(found))
        return self.from_effects((weights * effects).sum(axis=0))

    def apply(self, frame: Frame, context: Mapping[str, Any]) -> Floats:
        """Give the factor or the amount of each row. None may lack a column that is `needed`."""
        values = self.read_keys(frame, context)
        places, weights = self.locate(values, len(frame))
        self._check_rows(values, places, frame)
        entries = self.interpolate(self.cells["value"], self.unseen, places, weights)
        if not self.covariates:
            return entries
        power = math.prod(covariate.read(frame, context) for covariate in self.covariates)
        return entries**power if self.multiplicative else entries * power

    def _check_rows(self, values: KeyValues, places: Ints, frame: Frame) -> None:
        if np.isnan(self.unseen) and (new := places[0] < 0).any():
            labels = [x.levels[x.codes[new]] for x in values if isinstance(x, Labels)]
            shown = pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else labels[0]
            raise DataError(
                f"The tariff's table {self.name!r} has no level {listed(shown.unique())} "
                f"{where(frame.index, new)}. For a series' new times or groups, make it with "
                "fit.tariff(data)."
            )
        for k, (key, x) in enumerate(zip(self.keys, values, strict=True)):
            if key.beyond == "unfitted":
                low, high = self.layer(k)[[0, -1]]
                if (outside := (x < low) | (x > high)).any():
                    warn(
                        f"{key.heading!r} is outside {low:g} to {high:g} "
                        f"{where(frame.index, outside)}, where {self.name!r} stays level.",
                        DataWarning,
                    )

    def cell_of(self, level: Any) -> int:
        """Find the cell that a user names by its label, or by a tuple of one for each key."""
        parts = level if isinstance(level, tuple) else (level,)
        if len(parts) == len(self.keys):
            values = [
                np.array([part], dtype=float)
                if key.is_curve
                else Labels.of(pd.Series([spelling(part) if key.is_pooled else part]))
                for key, part in zip(self.keys, parts, strict=True)
            ]
            places, weights = self.locate(values, 1)
            place = int(places[weights.argmax(), 0])
            found = self.cells.index[place]
            at = zip(self.keys, parts, found if len(parts) > 1 else (found,), strict=True)
            if place >= 0 and all(not key.is_curve or np.isclose(a, b) for key, a, b in at):
                return place
        raise ModelError(
            f"The table {self.name!r} has no level {level!r}. It has {listed(self.cells.index, 8)}."
        )

    def rebased(self, place: int) -> "RatingTable":
        """Make one cell neutral. A fixed term's intervals are then against that cell."""
        base = self.cells["value"].iloc[place]
        is_empty = self.cells["no_claims"].iloc[place] > 0 and base < self.neutral
        if is_empty or not np.isfinite(self.to_effects(base)):
            raise ModelError(
                f"{self.cells.index[place]!r} of {self.name!r} cannot be a base level, because it "
                "has no estimate."
            )
        remove = np.divide if self.multiplicative else np.subtract
        cells = self.cells.copy()
        cells[COLUMNS[:3]] = remove(cells[COLUMNS[:3]], base)
        table = replace(self, cells=cells, unseen=float(remove(self.unseen, base)))
        if self.error_root is None:
            return table
        return table.with_errors(self.error_root - self.error_root[place])

    def with_errors(self, root: Floats) -> "RatingTable":
        """Take the intervals from a root of the effects' covariance."""
        effects = self.to_effects(self.cells["value"])
        margin = self._quantiles(root) * np.linalg.norm(root, axis=1)
        bounds = {"lower": effects - margin, "upper": effects + margin}
        cells = self.cells.assign(**{end: self.from_effects(x) for end, x in bounds.items()})
        return replace(self, cells=cells, error_root=root)

    def _quantiles(self, root: Floats) -> Floats | float:
        """Give each cell's t, on 2 v² / Var(v) degrees of freedom for a variance v."""
        if self.error_forms is None:
            return Z
        variance, *parts = ((root @ self.error_forms) * root).sum(axis=2)
        noise = np.square(parts).sum(axis=0)
        df = np.divide(2 * variance**2, noise, out=np.full(len(root), np.inf), where=noise > 0)
        return np.where(df < _NORMAL_FROM, stdtrit(np.clip(df, 1.0, _NORMAL_FROM), 0.975), Z)

    def overridden(self, entries: Mapping[int, float]) -> "RatingTable":
        """Set some cells, which then have no intervals."""
        places = list(entries)
        numbers = self.cells.to_numpy(copy=True)
        numbers[places, 0] = list(entries.values())
        numbers[places, 1:3] = np.nan
        numbers[places, 4] = 0.0
        root = None if self.error_root is None else self.error_root.copy()
        if root is not None:
            root[places] = np.nan
        return replace(
            self, cells=pd.DataFrame(numbers, self.cells.index, COLUMNS), error_root=root
        )

    def scaled(self, factor: float) -> "RatingTable":
        """Multiply every amount of a table whose entries add."""
        cells = self.cells.copy()
        cells[COLUMNS[:3]] *= factor
        root = None if self.error_root is None else factor * self.error_root
        return replace(self, cells=cells, unseen=factor * self.unseen, error_root=root)

    def rounded(self, digits: int) -> "RatingTable":
        """Round to some decimals; per unit, to as many in its change and in a typical rate."""
        if self.role == "offset":
            return self
        values = self.cells["value"]
        if self.covariates and (largest := (values - self.neutral).abs().max()) > 0:
            # An error in the entry of a calendar year is multiplied by two thousand.
            for_size = math.floor(math.log10(abs(self.typical))) + 1 if abs(self.typical) > 1 else 0
            digits += max(for_size, -1 - math.floor(math.log10(largest)))
        new = values.round(digits)
        if self.multiplicative and (lost := (new == 0) & (values > 0)).any():
            raise ModelError(
                f"Rounding would make {listed(values.index[lost])} of {self.name!r} free, with a "
                "relativity of zero. Override that first, or keep more digits."
            )
        return replace(self, cells=self.cells.assign(value=new), unseen=round(self.unseen, digits))


def matching_tables(name: Any, tables: Sequence[RatingTable]) -> list[RatingTable]:
    """List the tables that a name fits best: as their term, or as a column that they read."""
    wanted = _squeezed(name)
    terms = [x for x in tables if x.role == "term" and not marks_missing(x.keys)]
    candidates = (
        [table for table in tables if table.name == name],
        [table for table in terms if _squeezed(table.name) == wanted],
        [table for table in terms if table.columns == [name]],
        [table for table in terms if wanted.startswith(_squeezed(table.name)[:-1] + ",")],
        [table for table in terms if name in table.columns],
    )
    return next(filter(None, candidates), [])


def _squeezed(name: Any) -> str:
    return str(name).replace(" ", "").replace("`", "")


def find_table(name: Any, tables: Sequence[RatingTable]) -> RatingTable:
    """Find a table by its term, or by the one column that it reads."""
    matches = matching_tables(name, tables)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ModelError(f"{name!r} may mean {listed([x.name for x in matches])}. Name one.")
    names = list(dict.fromkeys(table.name for table in tables if table.role == "term"))
    near = nearest(str(name), names)
    hint = f"Did you mean {near!r}?" if near else f"The terms are {listed(names, 20)}."
    raise ModelError(f"There is no term {name!r}. {hint}")
