"""What each command does with its options. Each gives the exit code."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hglm
from hglm.cli.messages import CLAIMS, MODEL, READING, say
from hglm.cli.options import (
    finish,
    given_options,
    number_or_text,
    read_entries,
    read_number,
    read_rows,
    read_whole,
    with_index,
)
from hglm.errors import ModelError
from hglm.report.document import cell
from hglm.report.rows import is_parquet, write_rows, write_text
from hglm.tables.parquet import each_part, to_pandas
from hglm.tables.passing import with_columns
from hglm.tables.read import read_source

Columns = dict[str, np.ndarray]


def fit(options: argparse.Namespace) -> int:
    """Fit a model and print its summary."""
    return _fitted(hglm.fit, read_rows, options)


def discover(options: argparse.Namespace) -> int:
    """Find which columns, curves and pairs the data bear out, and fit that model."""

    def search(formula: str, data: pd.DataFrame, **given: Any) -> hglm.HGLMResults:
        result = hglm.discover(formula, data, pairs=options.pairs, **given)
        if options.evidence:
            write_rows([result.evidence.reset_index()], options.evidence)
        if not options.quiet:
            print(result.formula, end="\n\n")
        return result

    return _fitted(search, lambda own: read_whole(own.data, own), options)


def _fitted(
    fit: Callable[..., hglm.HGLMResults],
    read: Callable[[argparse.Namespace], Any],
    options: argparse.Namespace,
) -> int:
    """Read the rows, fit them with the flags of `hglm fit`, and save and report the result."""
    random = dict(options.random)
    others: tuple[str, ...] = "link", "offset", "integration", "cov_type", "ddf", "intervals"
    others += "clusters", "inflation", "hurdle", "solver", "maxiter", "threads", "verbose"
    if "" in random and len(random) > 1:
        raise ModelError("--random takes one NAME for all terms, or LABEL=NAME for each.")
    held_out = read_whole(options.held_out, options) if options.held_out else None
    result = fit(
        options.formula,
        read(options),
        random=random.get("", random),
        fixed={label: read_number(value, "--fixed") for label, value in options.fixed},
        dispersion={label or "scale": formula for label, formula in options.dispersion},
        restrict=read_entries(options.restrict, "--restrict"),
        **given_options(options, *MODEL, *CLAIMS, *others),
    )
    if options.save:
        result.save(options.save)
    return finish(result, options, result.converged, title=options.title, held_out=held_out)


def attach(options: argparse.Namespace) -> int:
    """Add each policy's number and amount of claims, by peril, to a table of policies."""
    policies, claims = (read_whole(path, options) for path in (options.data, options.claims))
    book = hglm.attach_claims(policies, claims, on=options.on, amount=options.amount, by=options.by)
    write_rows([book], options.output)
    return 0


def split(options: argparse.Namespace) -> int:
    """Cut each row's follow-up into intervals, for a model of lapses or other events."""
    breaks: Any = "events"
    if options.breaks != ["events"]:
        breaks = [read_number(text, "--breaks") for text in options.breaks]
    given = given_options(options, "time", "event", "event_value", "entry")
    rows = hglm.split_time(read_whole(options.data, options), breaks=breaks, **given)
    write_rows([rows], options.output)
    return 0


def check(options: argparse.Namespace) -> int:
    """Print actual against expected by a column, for a saved model or tariff."""
    rows = read_whole(options.data, options)
    table = hglm.load(options.model).actual_expected(options.column, rows, by=options.by)
    print(table.to_string(float_format=cell))
    return 0


def predict(options: argparse.Namespace) -> int:
    """Add a saved model's predictions, or a saved tariff's rates, to a table."""
    model = hglm.load(options.model)
    chosen = given_options(options, "effects", "which", "unseen", "exposure")
    if chosen and isinstance(model, hglm.Tariff):
        raise ModelError(
            f"A tariff gives rates by its own rules, and takes no --{next(iter(chosen))}."
        )
    for flag in ("effects", "which"):
        if flag in chosen and not isinstance(model, hglm.HGLMResults):
            raise ModelError(f"--{flag} is for HGLMs; this is a credibility model.")
    if options.by_peril and not isinstance(model, hglm.Tariff):
        raise ModelError("--by-peril is for tariffs; this is a model.")
    if "exposure" in chosen:
        chosen["exposure"] = number_or_text(chosen["exposure"])
    empty: list[np.ndarray] = []

    def predicted(table: pd.DataFrame) -> Columns:
        columns = _predictions(model, table, options, chosen)
        if taken := [name for name in columns if name in table.columns]:
            raise ModelError(f"The data have a column {taken[0]!r} already. Choose another --name.")
        empty.append(pd.isna(next(iter(columns.values()))))
        return columns

    _write_predictions(options, predicted)
    if count := sum(map(np.count_nonzero, empty)):
        say(
            "warning",
            f"The prediction is empty in {count:,} of {sum(map(len, empty)):,} rows, which lack a "
            "value that the model needs.",
        )
    return 0


def _predictions(
    model: Any, table: pd.DataFrame, options: argparse.Namespace, chosen: dict[str, Any]
) -> Columns:
    found = model.predict(table, **chosen)
    if isinstance(found, pd.DataFrame):  # The chances of an ordinal response's categories.
        return {f"{options.name}_{category}": found[category].to_numpy() for category in found}
    is_labels = chosen.get("which") == "category"
    columns = {options.name: np.asarray(found, dtype=object if is_labels else float)}
    parts = model.predict(table, by_peril=True) if options.by_peril else {}
    return columns | {f"{options.name}_{peril}": parts[peril].to_numpy() for peril in parts}


def _write_predictions(
    options: argparse.Namespace, predict: Callable[[pd.DataFrame], Columns]
) -> None:
    """Write the input's rows with the new columns, by the way that changes no cell."""
    path = Path(options.data).expanduser()
    if path.is_dir():
        parts = _folder_with_columns(path, predict)
        write_rows(parts if is_parquet(options.output) else map(to_pandas, parts), options.output)
        return
    source = read_source(path, **given_options(options, *READING))
    table = with_index(source.table)
    columns = predict(table)
    if source.layout and not is_parquet(options.output):
        write_text(with_columns(source.layout, columns, source.decimal), options.output)
    else:
        write_rows([table.assign(**columns)], options.output)


def _folder_with_columns(path: Path, predict: Callable[[pd.DataFrame], Columns]) -> Iterator[Any]:
    for part in each_part(path):
        for name, values in predict(with_index(to_pandas(part))).items():
            part = part.append_column(name, [values])
        yield part


def compare(options: argparse.Namespace) -> int:
    """Compare the plain GLM, credibility and the HGLM on held-out rows."""
    found = hglm.compare.methods(
        options.formula,
        read_whole(options.data, options),
        **given_options(options, *MODEL, "holdout", "seed"),
    )
    return finish(found, options, all(fit.converged for fit in found.fits.values()))


def score(options: argparse.Namespace) -> int:
    """Score saved models and tariffs on rows that they have not seen."""
    stems = [Path(path).stem for path in options.models]
    names = stems if len(set(stems)) == len(stems) else options.models
    fits = {name: hglm.load(path) for name, path in zip(names, options.models, strict=True)}
    if options.current:
        fits = {options.current: options.current} | fits
    given = given_options(options, "power", "groups", "weights", "exposure", "response")
    return finish(
        hglm.compare.score(fits, read_whole(options.data, options), **given), options, True
    )
