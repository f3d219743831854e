"""Draws of effects and responses from a fitted model, and the parametric bootstrap."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm._typing import Floats
from hglm.errors import ConvergenceWarning, ModelError, warn
from hglm.estimates import Estimates
from hglm.formula import Design
from hglm.results.inference.replicates import replicated
from hglm.results.predicting.distribution import RowDistribution
from hglm.results.predicting.prediction import fixed_part, gather, row_precision
from hglm.results.training import Training
from hglm.solver import Problem, Refits, Solution
from hglm.terms.prior import Prior


def simulate(
    estimates: Estimates, design: Design, problem: Problem, fresh: bool, n: int, seed: Any
) -> pd.DataFrame:
    """Draw n sets of responses, in the user's units."""
    rng = np.random.default_rng(seed)
    size: Any = design.exposure if design.trials is None else design.trials
    if size is None or estimates.family.exposure_is_offset:
        size = 1.0
    loading = estimates.loading.factor
    sets = [size * draw_rates(estimates, design, problem, fresh, rng, loading) for _ in range(n)]
    values = np.transpose(sets)
    # Dividing a count by its exposure and multiplying it back may leave rounding.
    nearest = np.rint(values)
    is_whole = np.isclose(values, nearest, rtol=1e-14, atol=0)
    return pd.DataFrame(np.where(is_whole, nearest, values), design.index)


def bootstrap(
    estimates: Estimates,
    design: Design,
    training: Training,
    coefficient_names: list[str],
    coefficients: Callable[[Solution], Floats],
    n: int,
    seed: Any,
    verbose: bool | None,
) -> pd.DataFrame:
    """Refit to n simulated sets of responses."""
    rng = np.random.default_rng(seed)
    names = [*coefficient_names, *(parameter.name for parameter in estimates.parameters)]
    draw = partial(draw_rates, estimates, design, training.problem, True, rng)
    fit = partial(_refitted, Refits(training.problem, training.options), coefficients, len(names))
    rows = np.array(replicated(fit, draw, n, training, verbose))
    if failed := int(np.isnan(rows).all(axis=1).sum()):
        warn(f"{failed} of {n} bootstrap fits failed, and are NaN.", ConvergenceWarning)
    return pd.DataFrame(rows, columns=names)


def _refitted(
    refits: Refits, coefficients: Callable[[Solution], Floats], count: int, y: Floats
) -> Floats:
    if (found := refits(y)) is None:
        return np.full(count, np.nan)
    return np.array([*coefficients(found), *found.natural.values()])


def draw_rates(
    estimates: Estimates,
    design: Design,
    problem: Problem,
    fresh: bool,
    rng: np.random.Generator,
    loading: float = 1.0,
) -> Floats:
    """Draw the solver's response for each fitted row, with fresh effects or the fitted ones.

    A refit needs them as the solver saw them, so the fit's `loading` applies only if it is given.
    """
    priors = iter(problem.priors)
    designs = replace(design, offset=problem.data.offset).predictors
    eta, *further = (
        _drawn_predictor(part, own, priors, fresh, rng)
        for part, own in zip(estimates.parts, designs, strict=True)
    )
    family = estimates.family
    with np.errstate(all="ignore"):
        mean = family.loaded(family.link.inverse(eta), loading)
        if not family.allows_means(mean).all():
            raise ModelError(
                f"Some simulated means are outside the range of the {family.name} family."
            )
    precision = row_precision(estimates, design, problem.data.weights)
    return RowDistribution.of(estimates, design, precision, *further).sample(rng, mean)


def _drawn_predictor(
    estimates: Estimates,
    design: Design,
    priors: Iterator[Prior],
    fresh: bool,
    rng: np.random.Generator,
) -> Floats:
    predictor = fixed_part(estimates, design)
    for term, spec, rows in zip(estimates.terms, design.spec.groups, design.groups, strict=True):
        first, *_ = (next(priors) for _ in spec.blocks)
        if fresh:
            term.check_level(estimates.family.link)
        predictor += gather(term.kind.draw(term, first, rng) if fresh else term.modes, rows)
    return predictor
