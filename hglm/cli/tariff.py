"""The command that makes a tariff from saved models, changes it, and exports it."""

import argparse
import math
import operator
from collections.abc import Sequence
from functools import reduce
from itertools import groupby, zip_longest
from pathlib import Path
from typing import Any

import hglm
from hglm.cli.options import (
    finish,
    number_or_text,
    read_entries,
    read_number,
    read_whole,
)
from hglm.errors import ModelError
from hglm.report.export import write_whole
from hglm.tariff.changes import positive


def tariff(options: argparse.Namespace) -> int:
    """Make one tariff from saved models, change it, and export it."""
    rows = read_whole(options.data, options) if options.data else None
    needs_rows = options.current, options.drop, options.band, options.against
    if rows is None and (options.rebalance is not None or any(needs_rows)):
        raise ModelError(
            "--rebalance and --current need rows, as do --drop, --band and --against: give --data."
        )
    if options.cap is not None and not options.current:
        raise ModelError("--cap limits the movement from premiums that --current names.")
    if options.dialect and not options.sql:
        raise ModelError("--dialect is that of the query which --sql writes.")
    exposure = number_or_text(options.exposure)
    result = _combined(options.models, rows, options.name, options.when)
    result = _with_tables_changed(result, rows, exposure, options)
    result = _with_level_changed(result, rows, exposure, options)
    reports: list[Any] = []
    if options.against:
        reports.append(result.compare(_load(options.against, rows), rows, exposure=exposure))
    if options.current:
        reports.append(result.impact(rows, options.current, cap=options.cap))
    if options.sql:
        write_whole(options.sql, result.to_sql(options.table, dialect=options.dialect))
    if options.save:
        result.save(options.save)
    code = finish(result, options, True, title=options.title, data=rows, current=options.current)
    for report in () if options.quiet else reports:
        print(report.summary())
    return code


def _with_tables_changed(
    result: hglm.Tariff, rows: Any, exposure: Any, options: argparse.Namespace
) -> hglm.Tariff:
    peril = options.peril
    if options.drop:
        result = result.drop(options.drop, rows, exposure=exposure, peril=peril)
    for column, *words in options.band:
        breaks = [read_number(word, "--band") for word in words]
        result = result.band({column: breaks}, rows, exposure=exposure, peril=peril)
    if options.rebase:
        result = result.rebase()
    for term, *words in options.clip:
        ends = [None if word.lower() == "none" else read_number(word, "--clip") for word in words]
        result = result.clip({term: ends}, peril=peril)
    if options.override:
        result = result.override(read_entries(options.override, "--override"), peril=peril)
    return result if options.round is None else result.round(options.round)


def _with_level_changed(
    result: hglm.Tariff, rows: Any, exposure: Any, options: argparse.Namespace
) -> hglm.Tariff:
    loadings = [(reason, read_number(factor, "--load")) for reason, factor in options.load]
    limits = options.minimum, options.maximum
    if limits != (None, None):
        # A loading multiplies the limits too, and these are those of the final premium.
        loading = math.prod(positive(factor, "A loading") for _, factor in loadings)
        minimum, maximum = (None if limit is None else limit / loading for limit in limits)
        result = result.limit(minimum, maximum)
    if options.rebalance is not None:
        total = number_or_text(options.rebalance) if options.rebalance else None
        result = result.rebalance(rows, total, exposure=exposure)
    for reason, factor in loadings:
        result = result.load(factor, reason or "Loading")
    return result


def _combined(
    words: Sequence[str], rows: Any, names: Sequence[str], conditions: Sequence[str]
) -> hglm.Tariff:
    """Multiply neighbouring models, and add the products that a + separates."""
    if "+" in (words[0], words[-1]):
        raise ModelError("A + stands between the models of two perils.")
    groups = (paths for is_sign, paths in groupby(words, lambda x: x == "+") if not is_sign)
    products = [reduce(operator.mul, (_load(path, rows) for path in paths)) for paths in groups]
    places = [k for k, product in enumerate(products) if isinstance(product, hglm.Tariff)]
    if not places:
        raise ModelError("A tariff needs a saved model, and not just numbers.")
    for flag, given in (("--name", names), ("--when", conditions)):
        if given and len(given) != len(places):
            raise ModelError(
                f"Give {flag} once for each of the {len(places)} perils, in their order. An empty "
                "text leaves a peril as it is."
            )
    for place, name, condition in zip_longest(places, names, conditions):
        named = products[place].named(name) if name else products[place]
        products[place] = named.when(condition) if condition else named
    return reduce(operator.add, products)


def _load(path: str, rows: Any) -> Any:
    """Give the tariff of a saved model, a saved tariff, or a number."""
    if isinstance(number := number_or_text(path), float) and not Path(path).exists():
        return number
    saved = hglm.load(path)
    if isinstance(saved, hglm.Tariff):
        return saved
    # Only a series needs the rows, for its forecasts. Curves keep their whole range.
    has_series = any(group.step is not None for group in saved._spec.groups)
    return saved.tariff(rows if has_series else None)
