"""Rating tables as tables of the query. Those with the same keys share one, and one join."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.tariff.keys import Key
from hglm.tariff.peril import Peril
from hglm.tariff.sql.formulas import SQL
from hglm.tariff.table import RatingTable

# The outer end of a curve's first and last pieces. Oracle's numbers stop at 1e126.
_FAR = 1e99
# About how many pieces of a curve a policy is compared with, once its slot is found.
_PIECES_PER_SLOT = 4


@dataclass(frozen=True)
class Member:
    """One peril's table, with its keys in SQL.

    Attributes
    ----------
    labels, curves : tuple of str
        The formulas of its keys of each kind.
    points : list of arrays
        Those of each curve.
    places : dict
        By the labels as the database spells them, a row of `entries`.
    entries : array
        With an axis for the labels and one for each curve. The last row is for unseen labels.
    """

    peril: str
    table: RatingTable
    labels: tuple[str, ...]
    curves: tuple[str, ...]
    points: list[Floats]
    places: dict[tuple[Any, ...], int]
    entries: Floats

    @classmethod
    def of(cls, peril: str, table: RatingTable, sql: SQL) -> "Member":
        """Translate a table's keys, and lay its entries out by them."""
        index = table.cells.index
        labels, curves, points = [], [], []
        spellings, label_codes, point_codes = [], [], []
        for k, key in enumerate(table.keys):
            layer = table.layer(k)
            codes = layer.get_indexer(index.get_level_values(k))
            if key.is_curve:
                points.append(layer.to_numpy(float))
                curves.append(sql.wrapped(key, points[-1]))
                point_codes.append(codes)
            else:
                formula, own = sql.key(key.expression, layer.tolist())
                labels.append(formula)
                spellings.append(own)
                label_codes.append(codes.tolist())

        combinations: dict[tuple[int, ...], int] = {}
        by_cell = zip(*label_codes, strict=True) if labels else [()] * len(index)
        rows = [combinations.setdefault(codes, len(combinations)) for codes in by_cell]
        entries = np.full((len(combinations) + 1, *map(len, points)), table.unseen)
        entries[(rows, *point_codes)] = table.cells["value"].to_numpy()

        places: dict[tuple[Any, ...], int] = {}
        for combination, row in combinations.items():
            for spelt in product(*(own[k] for own, k in zip(spellings, combination, strict=True))):
                if places.setdefault(spelt, row) != row:
                    raise ModelError(
                        f"Two levels of {table.name!r} would both be {spelt!r} in SQL. Make the "
                        "column one of distinct texts, and fit again."
                    )
        return cls(peril, table, tuple(labels), tuple(curves), points, places, entries)

    @property
    def signature(self) -> tuple[Any, ...]:
        """What members must have in common to share a table."""
        # Merging the points of two surfaces would multiply their cells.
        grid = [x.tobytes() for x in self.points] if len(self.points) > 1 else []
        return self.labels, self.curves, *grid

    def coefficients(self, rows: Sequence[int], pieces: Sequence["Pieces"]) -> list[Floats]:
        """Give the entry at each piece's start, and the slopes of its effect from there.

        Within a piece the effect is a sum over subsets of the curves: a coefficient times the
        product of the distances from the start. The arrays are those coefficients, in the order
        of `_subsets`, but the first is turned back into an entry.
        """
        if not pieces:
            return [self.entries[rows]]
        found = [self.table.to_effects(self.entries[rows])]
        keys = [key for key in self.table.keys if key.is_curve]
        for axis, (key, points, own) in enumerate(zip(keys, self.points, pieces, strict=True), 1):
            shape = (-1,) + (1,) * (len(keys) - axis)
            steps = (own.ends - own.starts).reshape(shape)
            earlier, found = found, []
            for effects in earlier:
                at_start = _interpolated(effects, axis, key, points, own.starts)
                at_end = _interpolated(effects, axis, key, points, own.ends)
                found += [at_start, (at_end - at_start) / steps]
        found[0] = self.table.from_effects(found[0])
        # The last digits are only the trace of a logarithm and its inverse.
        return [np.vectorize(lambda x: float(f"{x:.15g}"))(x) for x in found]


def _interpolated(effects: Floats, axis: int, key: Key, points: Floats, x: Floats) -> Floats:
    # A periodic number has been wrapped already, and its last point must not become the first.
    key = replace(key, beyond="level") if key.beyond == "periodic" else key
    places, weights = key.bracket(points, x)
    around = np.moveaxis(effects, axis, -1)[..., places]
    return np.moveaxis(np.where(weights == 0, 0.0, weights * around).sum(axis=-2), -1, axis)


def _subsets(n: int) -> list[list[int]]:
    return [[k for k in range(n) if chosen[k]] for chosen in product((False, True), repeat=n)]


class Pieces:
    """The stretches of a number between its points, and one beyond each end.

    A database finds an equal key far faster than a range. So the number is first put in a slot, by
    dividing it by `width`, and a piece is listed in each slot that it reaches. The width is a power
    of two, which makes that division exact.

    Attributes
    ----------
    starts, ends : array
        For each piece, where its distances are measured from, and another number within it.
    rows : list of tuple
        A piece's place, then its slot, its lower and upper limits, and its start.
    """

    def __init__(self, points: Floats) -> None:
        self.first, self.last = float(points[0]), float(points[-1])
        span = (self.last - self.first) or 1.0
        self.starts = np.r_[self.first, points]
        self.ends = np.r_[self.first - span, points[1:], self.last + span]
        self.width = 2.0 ** math.ceil(math.log2(span * _PIECES_PER_SLOT / len(points)))
        limits = [-_FAR, *points.tolist(), _FAR]
        slots = [math.floor(x / self.width) for x in (self.first, *points, self.last)]
        self.rows = [
            (k, slot, limits[k], limits[k + 1], float(start))
            for k, start in enumerate(self.starts)
            for slot in range(slots[k], slots[k + 1] + 1)
        ]

    def slot(self, x: str, sql: SQL) -> str:
        """Give the slot of a policy's number."""
        within = sql.clip(x, sql.constant(self.first), sql.constant(self.last))
        return sql.floor(f"{within} / {sql.constant(self.width)}")


class Lookup:
    """A table of the query, with a column of entries for each of its members.

    Attributes
    ----------
    is_joined : bool
        False if the database allows no more joins, so that subqueries read it.
    """

    def __init__(self, number: int, members: Sequence[Member], sql: SQL) -> None:
        self._sql = sql
        self._members = members
        self._labels, self._curves = members[0].labels, members[0].curves
        self.name = _identifier(f"t{number} {' '.join(members[0].table.columns)}", 30)
        self.is_joined = True
        self._levels = list(dict.fromkeys(level for x in members for level in x.places))
        grids = zip(*(member.points for member in members), strict=True)
        self._pieces = [Pieces(np.unique(np.concatenate(own))) for own in grids]

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self._levels) * math.prod(len(pieces.rows) for pieces in self._pieces)

    def definition(self) -> str:
        """Write it as a common table expression."""
        syntax = self._sql.syntax
        headings = [f"key_{k + 1}" for k in range(len(self._labels))]
        for k in range(len(self._curves)):
            headings += [f"{word}_{k + 1}" for word in ("slot", "from", "below", "start")]
        n_keys = len(headings)
        headings += [name for k in range(len(self._members)) for name in self._headings(k)]

        first, *others = ([self._written(x) for x in row] for row in self._rows())
        # The first row gives a column its type, where that would be an exact decimal or nothing.
        first[n_keys:] = [
            syntax.as_number.format(x) if syntax.converts_first or x == "NULL" else x
            for x in first[n_keys:]
        ]
        listed = ", ".join(headings)
        if syntax.names_in_first_row:
            first = [f"{x} AS {heading}" for x, heading in zip(first, headings, strict=True)]
        lines = (f"    {syntax.row.format(', '.join(row))}" for row in (first, *others))
        body = syntax.values.format(f"{syntax.between_rows}\n".join(lines), listed)
        head = self.name if syntax.names_in_first_row else f"{self.name} ({listed})"
        titles = ", ".join(dict.fromkeys(member.table.name for member in self._members))
        return f"  {comment(titles)}\n  {head} AS ({body})"

    def tests(self) -> list[str]:
        """Give the conditions that find a policy's row. No two rows can meet them."""
        name = self.name
        tests = [f"{name}.key_{k} = {key}" for k, key in enumerate(self._labels, 1)]
        for k, (x, pieces) in enumerate(zip(self._curves, self._pieces, strict=True), 1):
            tests.append(f"{name}.slot_{k} = {pieces.slot(x, self._sql)}")
            tests.append(f"{name}.from_{k} <= {x} AND {x} < {name}.below_{k}")
        return tests

    def entry(self, k: int) -> str:
        """Give a policy's entry in the k-th member."""
        member = self._members[k]
        table = member.table
        entry, *slopes = (f"{self.name}.{heading}" for heading in self._headings(k))
        distances = [f"({x} - {self.name}.start_{j})" for j, x in enumerate(self._curves, 1)]
        pairs = zip(slopes, _subsets(len(distances))[1:], strict=True)
        if change := " + ".join(" * ".join([x, *(distances[j] for j in own)]) for x, own in pairs):
            entry = (
                f"({entry} * EXP({change}))" if table.multiplicative else f"({entry} + {change})"
            )
        if math.isnan(table.unseen) or not self._labels:
            return self._read(entry)
        unseen = self._sql.constant(table.unseen)
        if not np.isnan(member.entries).any():
            return f"COALESCE({self._read(entry)}, {unseen})"
        is_unseen = f"{self._read(f'{self.name}.key_1')} IS NULL"
        return self._sql.choice([(is_unseen, unseen)], self._read(entry))

    def _read(self, formula: str) -> str:
        if self.is_joined:
            return formula
        return f"(SELECT {formula} FROM {self.name} WHERE {' AND '.join(self.tests())})"

    def _headings(self, k: int) -> list[str]:
        name = _identifier(f"e{k + 1} {self._members[k].peril}", 20)
        endings = ("".join(str(j + 1) for j in own) for own in _subsets(len(self._curves)))
        return [f"{name}_slope_{ending}" if ending else name for ending in endings]

    def _rows(self) -> Iterator[list[Any]]:
        columns = []
        for member in self._members:
            rows = [member.places.get(level, -1) for level in self._levels]
            columns += member.coefficients(rows, self._pieces)
        numbers = np.stack(columns, axis=-1)
        for row, level in enumerate(self._levels):
            for parts in product(*(pieces.rows for pieces in self._pieces)):
                cell = row, *(part[0] for part in parts)
                yield [*level, *(x for part in parts for x in part[1:]), *numbers[cell].tolist()]

    def _written(self, value: Any) -> str:
        if isinstance(value, str):
            return self._sql.text(value)
        return "NULL" if math.isnan(value) else self._sql.constant(value).strip("()")


def lookups_of(perils: Sequence[Peril], sql: SQL) -> tuple[list[Lookup], list[list[str]]]:
    """Give the query's tables, and for each peril the formula of its entry in each of its own."""
    members = [[Member.of(x.name, table, sql) for table in x.tables] for x in perils]
    groups: dict[tuple[Any, ...], list[Member]] = {}
    for member in (x for own in members for x in own if x.table.keys):
        groups.setdefault(member.signature, []).append(member)
    lookups = [Lookup(k, group, sql) for k, group in enumerate(groups.values(), 1)]
    if most := sql.syntax.most_joins:
        for lookup in sorted(lookups, key=lambda x: -x.size)[most:]:
            lookup.is_joined = False

    found = {
        id(member): lookup.entry(k)
        for lookup, group in zip(lookups, groups.values(), strict=True)
        for k, member in enumerate(group)
    }
    return lookups, [
        [found.get(id(x)) or sql.constant(x.entries[0]) for x in own] for own in members
    ]


def comment(text: str) -> str:
    """Write a comment of one line, with nothing in it that a driver takes for a parameter."""
    return "-- " + " ".join(re.sub(r"""[^\w\s,.()=<>*/+\[\]|-]""", " ", text).split())


def _identifier(words: str, longest: int) -> str:
    return re.sub(r"[^a-z0-9]+", "_", words.lower())[:longest].rstrip("_")
