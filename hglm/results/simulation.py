"""Draws of effects and responses from a fitted model."""

from dataclasses import replace

import numpy as np

from hglm._typing import Floats
from hglm.errors import ModelError
from hglm.estimates import Estimates
from hglm.formula import Design
from hglm.results.prediction import fixed_part, gather, row_precision
from hglm.solver import Problem


def draw_rates(
    estimates: Estimates, design: Design, problem: Problem, fresh: bool, rng: np.random.Generator
) -> Floats:
    """Draw the solver's response for each fitted row, with fresh effects or the fitted ones."""
    eta = fixed_part(estimates, replace(design, offset=problem.data.offset))
    first = 0
    for term, spec, rows in zip(estimates.terms, design.spec.groups, design.groups, strict=True):
        effects = term.kind.draw(term, problem.priors[first], rng) if fresh else term.modes
        eta += gather(effects, rows)
        first += len(spec.blocks)
    family = estimates.family
    with np.errstate(all="ignore"):
        mean = estimates.loaded(family.link.inverse(eta))
        if not np.isfinite(family.kernel(mean, mean)).all():
            raise ModelError(
                f"Some simulated means are outside the range of the {family.name} family."
            )
    return family.sample(rng, mean, row_precision(estimates, design, problem.data.weights))
