"""A design from arrays: y, X, and terms that are labels or matrices Z."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._typing import Bools, Floats
from hglm.errors import DataError
from hglm.formula.categories import code_categories, learn_categories
from hglm.formula.clusters import ClusterSource
from hglm.formula.design import (
    ARRAY,
    Design,
    DesignSpec,
    ResponseLabels,
    Sources,
    is_strict,
    rows_to_predict,
)
from hglm.formula.events import code_events, learn_event
from hglm.formula.frame import Frame, as_numbers, convert, where
from hglm.formula.groups import GroupRows, GroupSpec, combine
from hglm.formula.labels import Labels, match, missing_label, warn_of_no_known_level
from hglm.formula.matrix import MatrixSpec
from hglm.formula.selection import choose_rows, read_missing, refuse
from hglm.linalg.columns import Columns


@dataclass(frozen=True)
class _Term:
    """A term as given: labels with optional columns, or the rows of Z with its column names."""

    labels: Labels | None
    values: Floats | None
    names: list[Any]
    z: sparse.csr_array | None = None

    def gaps(self) -> Bools:
        if self.z is not None:
            return np.isnan(self.z.sum(axis=1))
        assert self.labels is not None
        lacking = np.zeros(len(self.labels.codes), dtype=bool)
        return lacking if self.values is None else np.isnan(self.values).any(axis=0)

    def rows(self, keep: Bools, codes: Any) -> GroupRows:
        if self.z is None:
            values = None if self.values is None else np.ascontiguousarray(self.values[:, keep])
            return GroupRows(codes, values)
        z = self.z[np.flatnonzero(keep)]
        counts = np.diff(z.indptr)
        if (counts == 1).all() and (z.data == 1).all():
            return GroupRows(z.indices.astype(np.int32), None)
        # Short rows are padded with zeros, in a column that they touch already.
        row = np.repeat(np.arange(len(counts)), counts)
        slot = np.arange(z.nnz) - z.indptr[row]
        shape = (max(counts.max(), 1), len(counts))
        codes = np.zeros(shape, dtype=np.int32)
        values = np.zeros(shape)
        codes[:, row[slot == 0]] = z.indices[slot == 0]
        codes[slot, row] = z.indices
        values[slot, row] = z.data
        return GroupRows(codes, values)


class ArraySpec(DesignSpec):
    """The specification of a model from arrays. New data are a pair (X, terms)."""

    def apply(
        self, data: Any, *, unseen: str = "prior", groups: bool = True, **options: Any
    ) -> Design:
        """Build the design of new rows."""
        if not (isinstance(data, tuple) and len(data) == 2) or options.get("response"):
            raise DataError("A model built from arrays takes new data as a pair (X, terms).")
        x, names, index = _matrix(data[0], "X")
        terms = _terms(data[1], index)
        frame = Frame(pd.DataFrame(index=index))
        named = isinstance(data[0], pd.DataFrame) and self.fixed.names[:1] != ("x0",)
        if len(names) != len(self.fixed.names) or (named and tuple(names) != self.fixed.names):
            raise DataError(f"X must have the columns {list(self.fixed.names)}.")
        if list(terms) != [group.label for group in self.groups]:
            raise DataError(f"The terms must be {[group.label for group in self.groups]}.")
        given = {name: options.get(name) for name in ("weights", "exposure", "offset")}
        vectors, gaps = self.sources.read(frame, given, {}, response=False)
        gaps |= {"X": np.isnan(x).any(axis=0), **{k: term.gaps() for k, term in terms.items()}}
        keep = rows_to_predict(vectors, self.sources, gaps, index)
        built = []
        for group, term in zip(self.groups, terms.values(), strict=True):
            other_form = DataError(f"The term {group.label!r} has other columns than at the fit.")
            if (term.z is None) != bool(group.factors):
                raise other_form
            rows = term.rows(keep, None)
            if term.labels is None:
                places = match(pd.Index(term.names), group.levels, group.label)
                built.append(replace(rows, codes=places[rows.codes]))
            else:
                places = np.array([0 if len(term.names) == len(group.columns) else -1])
                labels = [term.labels[keep].filled(group.if_missing.get(group.label))]
                built.append(group.rows(labels, rows.values, index[keep], is_strict(unseen)))
                if groups:
                    expected = options.get("expect_new", False)
                    warn_of_no_known_level(
                        group.label, labels, group.levels, built[-1].codes, expected
                    )
            if (places < 0).any():
                raise other_form
        if self.auxiliary.keys() & set(options.get("auxiliary", ())):
            raise DataError(
                "This needs the dispersion of new rows, which takes a model with a formula."
            )
        fixed = Columns.from_array(x[:, keep].T)
        return Design(
            **vectors.select(keep),
            spec=self,
            input_index=index,
            kept=keep,
            fixed=fixed,
            groups=tuple(built),
        )


def array_design(
    y: Any,
    X: Any,
    terms: Any,
    weights: Any,
    exposure: Any,
    offset: Any,
    auxiliary: Mapping[str, Any],
    missing: str,
    response_labels: ResponseLabels = "refused",
    clusters: Any = None,
) -> Design:
    """Build a design, with the same choice of rows and the same checks as from a formula."""
    x, names, index = _matrix(X, "X")
    if (
        isinstance(y, pd.Series | pd.DataFrame)
        and not isinstance(X, pd.DataFrame)
        and len(y) == len(index)
    ):
        index = y.index
    column = convert(y, "y")[0] if response_labels != "refused" and np.ndim(y) == 1 else None
    event = learn_event(column, "y") if response_labels == "event" else None
    categories = learn_categories(column, "y") if response_labels == "categories" else None
    coded = code_events(Labels.of(column), event, "y") if event else y
    coded = code_categories(Labels.of(column), categories, "y") if categories else coded
    counts = _matrix(coded, "y")[0]
    if counts.shape[1] != len(index) or len(counts) not in (1, 2):
        raise DataError(f"y has shape {np.shape(y)}, but X has {len(index):,} rows.")
    _check_index(y, index, "y")
    read = _terms(terms, index)
    given = {"weights": weights, "exposure": exposure, "offset": offset}
    sources = Sources(
        str(getattr(y, "name", None) or "y"),
        options={k: ARRAY for k, v in given.items() if v is not None},
        event=event,
        categories=categories,
    )
    labelled = isinstance(X, pd.DataFrame) or isinstance(y, pd.Series | pd.DataFrame)
    frame = Frame(pd.DataFrame(index=index))
    given = {
        k: v.to_numpy() if isinstance(v, pd.Series) and not labelled else v
        for k, v in given.items()
    }
    source = ClusterSource(
        clusters.array if isinstance(clusters, pd.Series) and not labelled else clusters
    )
    vectors, gaps = sources.read(frame, given, {}, response=True)
    vectors = replace(
        vectors, response=counts[0], trials=counts.sum(axis=0) if len(counts) > 1 else None
    )
    gaps |= {"y": np.isnan(counts).any(axis=0), "X": np.isnan(x).any(axis=0)}
    extra = {
        label: _matrix(columns, f"dispersion[{label!r}]") for label, columns in auxiliary.items()
    }
    for label, (columns, _, own) in extra.items():
        if len(own) != len(index):
            raise DataError(f"dispersion[{label!r}] has {len(own):,} rows, not {len(index):,}.")
        gaps[f"dispersion[{label!r}]"] = np.isnan(columns).any(axis=0)
    gaps |= {label: term.gaps() for label, term in read.items()}
    if read_missing(missing) == "level":
        _refuse_missing_numbers(gaps, ["X", *read, *(f"dispersion[{x!r}]" for x in extra)], index)
    else:
        gaps |= {k: x.gaps() | (x.labels.codes < 0) for k, x in read.items() if x.labels}
        gaps |= source.gaps(frame)
    keep = choose_rows(vectors, sources.names, gaps, index, missing)
    specs = []
    groups = []
    for label, term in read.items():
        if term.labels is None:
            specs.append(GroupSpec(label, (), pd.Index(term.names, name=label)))
            groups.append(term.rows(keep, None))
        else:
            given_labels = term.labels[keep].in_natural_order()
            is_incomplete = (given_labels.codes < 0).any()
            if_missing = {label: missing_label(given_labels.levels)} if is_incomplete else {}
            labels = combine([given_labels.filled(if_missing.get(label))], [label])
            slopes = tuple(term.names)
            blocks = (tuple(range(len(slopes))),)
            specs.append(
                GroupSpec(label, (label,), labels.levels, slopes, blocks, if_missing=if_missing)
            )
            groups.append(term.rows(keep, labels.codes))
    formula = " + ".join([f"{sources.response_name} ~ X", *(f"Z[{label}]" for label in read)])
    others = {label: MatrixSpec(tuple(own), (), ()) for label, (_, own, _) in extra.items()}
    spec = ArraySpec(formula, sources, MatrixSpec(tuple(names), (), ()), tuple(specs), others)
    fixed = Columns.from_array(x[:, keep].T)
    return Design(
        **vectors.select(keep),
        spec=spec,
        input_index=index,
        kept=keep,
        fixed=fixed,
        groups=tuple(groups),
        auxiliary={
            k: Columns.from_array(columns[:, keep].T) for k, (columns, _, _) in extra.items()
        },
        clusters=source.learn(frame, keep),
    )


def _refuse_missing_numbers(gaps: Mapping[str, Any], names: list[str], index: pd.Index) -> None:
    for name in names:
        if gaps[name].any():
            raise DataError(
                f'{name} lacks a number {where(index, gaps[name])}. With arrays, missing="level" '
                "keeps only a term's missing labels. For missing numbers, use a formula."
            )


def _matrix(values: Any, what: str) -> tuple[Floats, list[str], pd.Index]:
    """Read columns as the rows of an array, with their names and the index."""
    if isinstance(values, pd.Series):
        values = values.to_frame("x0" if values.name is None else values.name)
    if not isinstance(values, pd.DataFrame):
        values = values.toarray() if sparse.issparse(values) else np.asarray(values)
        if values.ndim not in (1, 2):
            raise DataError(f"{what} must have one or two dimensions, not {values.ndim}.")
        values = pd.DataFrame(values).add_prefix("x")
    array = np.empty(values.shape[::-1])
    for row, (name, column) in zip(array, values.items(), strict=True):
        row[:] = as_numbers(*convert(column, what), f"{what}[{name}]")
    refuse(np.isinf(array).any(axis=0), f"{what} is infinite", values.index)
    return array, [str(name) for name in values.columns], values.index


def _check_index(values: Any, index: pd.Index, what: str) -> None:
    """Refuse pandas objects that hold the same rows in another order."""
    own = getattr(values, "index", None)
    if isinstance(own, pd.Index) and not own.equals(index) and not isinstance(index, pd.RangeIndex):
        raise DataError(f"{what} has another index than the other arrays. Align them.")


def _terms(terms: Any, index: pd.Index) -> dict[str, _Term]:
    if terms is None:
        terms = {}
    elif isinstance(terms, list) and not (terms and np.isscalar(terms[0])):
        terms = {getattr(term, "name", None) or f"z{k}": term for k, term in enumerate(terms)}
    elif not isinstance(terms, Mapping):
        terms = {getattr(terms, "name", None) or "z0": terms}
    return {str(label): _term(term, str(label), index) for label, term in terms.items()}


def _term(given: Any, label: str, index: pd.Index) -> _Term:
    groups, columns = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
    for part in (groups,) if columns is None else (groups, columns):
        if np.shape(part)[:1] != (len(index),):
            raise DataError(
                f"The term {label!r} has shape {np.shape(part)}, not {len(index):,} rows."
            )
        _check_index(part, index, f"The term {label!r}")
    if len(np.shape(groups)) == 1:
        values, names = (None, ["Intercept"]) if columns is None else _matrix(columns, label)[:2]
        column = groups.array if isinstance(groups, pd.Series) else groups
        return _Term(Frame({label: column}).labels(label), values, names)
    z = sparse.csr_array(
        groups if sparse.issparse(groups) else _matrix(groups, label)[0].T, dtype=float, copy=True
    )
    z.sum_duplicates()
    z.eliminate_zeros()
    refuse(np.isinf(abs(z).sum(axis=1)), f"The term {label!r} is infinite", index)
    return _Term(None, None, list(getattr(groups, "columns", range(z.shape[1]))), z)
