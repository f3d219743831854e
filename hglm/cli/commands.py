"""What each command does with its options. Each gives the exit code."""

import argparse
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hglm
from hglm.cli.messages import CLAIMS, MODEL, READING, say
from hglm.errors import ModelError
from hglm.formula.frame import LOOSE_NAMES
from hglm.partitioned.tables import open_folder
from hglm.report.export import write_whole
from hglm.report.rows import is_parquet, write_rows, write_text
from hglm.tables.parquet import each_part, to_pandas
from hglm.tables.passing import with_column
from hglm.tables.read import read_source

_NOT_CONVERGED = 3


def fit(options: argparse.Namespace) -> int:
    """Fit a model and print its summary."""
    random = dict(options.random)
    others: tuple[str, ...] = "link", "offset", "integration", "cov_type", "ddf", "intervals"
    others += "inflation", "hurdle", "solver", "maxiter", "threads", "verbose"
    if "" in random and len(random) > 1:
        raise ModelError("--random takes one NAME for all terms, or LABEL=NAME for each.")
    held_out = _read_whole(options.held_out, options) if options.held_out else None
    result = hglm.fit(
        options.formula,
        _read(options),
        random=random.get("", random),
        fixed={label: _number(value, "--fixed") for label, value in options.fixed},
        dispersion={label or "scale": formula for label, formula in options.dispersion},
        restrict=_entries(options.restrict, "--restrict"),
        **_given(options, *MODEL, *CLAIMS, *others),
    )
    if options.save:
        result.save(options.save)
    return _finish(result, options, result.converged, title=options.title, held_out=held_out)


def predict(options: argparse.Namespace) -> int:
    """Add a saved model's predictions, or a saved tariff's rates, to a table."""
    model = hglm.load(options.model)
    chosen = _given(options, "effects", "which", "unseen", "exposure")
    if chosen and isinstance(model, hglm.Tariff):
        raise ModelError(
            f"A tariff gives rates by its own rules, and takes no --{next(iter(chosen))}."
        )
    for flag in ("effects", "which"):
        if flag in chosen and not isinstance(model, hglm.HGLMResults):
            raise ModelError(f"--{flag} is for HGLMs; this is a credibility model.")
    if "exposure" in chosen:
        chosen["exposure"] = _number_or_text(chosen["exposure"])
    empty: list[np.ndarray] = []

    def predicted(table: pd.DataFrame) -> np.ndarray:
        if options.name in table.columns:
            raise ModelError(
                f"The data have a column {options.name!r} already. Choose another --name."
            )
        values = np.asarray(model.predict(table, **chosen), dtype=float)
        empty.append(np.isnan(values))
        return values

    _write_predictions(options, predicted)
    if count := sum(map(np.count_nonzero, empty)):
        say(
            "warning",
            f"The prediction is empty in {count:,} of {sum(map(len, empty)):,} rows, which lack a "
            "value that the model needs.",
        )
    return 0


def _write_predictions(
    options: argparse.Namespace, predict: Callable[[pd.DataFrame], np.ndarray]
) -> None:
    """Write the input's rows with one more column, by the way that changes no cell."""
    path = Path(options.data).expanduser()
    if path.is_dir():
        parts = _folder_with_column(path, options.name, predict)
        write_rows(parts if is_parquet(options.output) else map(to_pandas, parts), options.output)
        return
    source = read_source(path, **_given(options, *READING))
    table = _with_index(source.table)
    values = predict(table)
    if source.layout and not is_parquet(options.output):
        rows = with_column(source.layout, options.name, values, source.decimal)
        write_text(rows, options.output)
    else:
        write_rows([table.assign(**{options.name: values})], options.output)


def _folder_with_column(
    path: Path, name: str, predict: Callable[[pd.DataFrame], np.ndarray]
) -> Iterator[Any]:
    for part in each_part(path):
        yield part.append_column(name, [predict(_with_index(to_pandas(part)))])


def _with_index(table: pd.DataFrame) -> pd.DataFrame:
    """Make columns of a Parquet file's named index."""
    names = [x for x in table.index.names if x is not None and x not in table.columns]
    table = table.reset_index(names) if names else table
    table.attrs[LOOSE_NAMES] = True
    return table


def compare(options: argparse.Namespace) -> int:
    """Compare the plain GLM, credibility and the HGLM on held-out rows."""
    found = hglm.compare.methods(
        options.formula,
        _read_whole(options.data, options),
        **_given(options, *MODEL, "holdout", "seed"),
    )
    return _finish(found, options, all(fit.converged for fit in found.fits.values()))


def score(options: argparse.Namespace) -> int:
    """Score saved models on rows that they have not seen."""
    stems = [Path(path).stem for path in options.models]
    names = stems if len(set(stems)) == len(stems) else options.models
    fits = {name: hglm.load(path) for name, path in zip(names, options.models, strict=True)}
    given = _given(options, "power", "groups", "weights", "exposure")
    return _finish(
        hglm.compare.score(fits, _read_whole(options.data, options), **given), options, True
    )


def tariff(options: argparse.Namespace) -> int:
    """Make one tariff from saved models, change it, and export it."""
    rows = _read_whole(options.data, options) if options.data else None
    if rows is None and (options.rebalance is not None or options.current):
        raise ModelError("--rebalance and --current need rows: give --data.")
    if options.cap is not None and not options.current:
        raise ModelError("--cap limits the movement from premiums that --current names.")
    result = _combined(options.models, rows)
    if options.rebase:
        result = result.rebase()
    if options.override:
        result = result.override(_entries(options.override, "--override"), peril=options.peril)
    if options.round is not None:
        result = result.round(options.round)
    if options.rebalance is not None:
        total = _number_or_text(options.rebalance) if options.rebalance else None
        result = result.rebalance(rows, total, exposure=_number_or_text(options.exposure))
    for reason, factor in options.load:
        result = result.load(_number(factor, "--load"), reason or "Loading")
    impact = result.impact(rows, options.current, cap=options.cap) if options.current else None
    if options.sql:
        write_whole(options.sql, result.to_sql(options.table))
    if options.save:
        result.save(options.save)
    code = _finish(result, options, True)
    if impact and not options.quiet:
        print(impact.summary())
    return code


def _combined(words: Sequence[str], rows: Any) -> hglm.Tariff:
    """Multiply neighbouring models, and add the products that a + separates."""

    def load(path: str) -> Any:
        if isinstance(number := _number_or_text(path), float) and not Path(path).exists():
            return number
        saved = hglm.load(path)
        if isinstance(saved, hglm.Tariff):
            return saved
        # Only a series needs the rows, for its forecasts. Curves keep their whole range.
        has_series = any(group.step is not None for group in saved._spec.groups)
        return saved.tariff(rows if has_series else None)

    if "+" in (words[0], words[-1]):
        raise ModelError("A + stands between the models of two perils.")
    perils = (paths for is_sign, paths in groupby(words, lambda x: x == "+") if not is_sign)
    total = reduce(operator.add, [reduce(operator.mul, map(load, paths)) for paths in perils])
    if not isinstance(total, hglm.Tariff):
        raise ModelError("A tariff needs a saved model, and not just numbers.")
    return total


def _finish(result: Any, options: argparse.Namespace, converged: bool, **report: Any) -> int:
    for path in options.export:
        result.export(path, **report)
    if not options.quiet:
        print(result.summary())
    return 0 if converged else _NOT_CONVERGED


def _read(options: argparse.Namespace) -> Any:
    """Read the data; a folder stays on disk, if Dask is installed."""
    if (path := Path(options.data).expanduser()).is_dir() and find_spec("dask"):
        return open_folder(path)
    return _read_whole(options.data, options)


def _read_whole(path: str, options: argparse.Namespace) -> pd.DataFrame:
    return _with_index(read_source(path, **_given(options, *READING)).table)


def _entries(given: Sequence[Sequence[str]], flag: str) -> dict[str, Any]:
    """Read TERM LEVEL NUMBER, with a level for each of the term's keys, or none."""
    entries: dict[str, Any] = {}
    for words in given:
        if len(words) < 2:
            raise ModelError(
                f"{flag} takes a term, its level and a number, such as cover full 1.25."
            )
        term, *level, value = words
        if level:
            key = tuple(level) if len(level) > 1 else level[0]
            entries.setdefault(term, {})[key] = _number(value, flag)
        else:
            entries[term] = _number(value, flag)
    return entries


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"{flag} takes a number, not {text!r}.") from None


def _number_or_text(text: str | None) -> Any:
    try:
        return text and float(text)
    except ValueError:
        return text
