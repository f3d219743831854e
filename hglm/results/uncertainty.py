"""The uncertainty of predictions, from the joint covariance H⁻¹ of v and β."""

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._typing import Floats, Ints
from hglm.errors import DataError, ModelError
from hglm.families.negative_binomial import NegativeBinomial
from hglm.formula import Design
from hglm.results.estimates import Estimates
from hglm.results.prediction import dispersion_at, fixed_part, random_part
from hglm.solver.hessian import Hessian


def coefficient_rows(estimates: Estimates, design: Design) -> sparse.csr_array:
    """Give the design over the solver's order of [v, β]. An unseen level has no entry."""
    n, blocks = design.fixed.n_rows, []
    for term, spec, rows in zip(estimates.terms, design.spec.groups, design.groups, strict=True):
        if rows.beyond is not None and rows.beyond.any():
            raise DataError(
                f"Some values of {term.label!r} are beyond its fitted range, where there are no "
                "standard errors. Fit with levels= that reach them."
            )
        codes = np.atleast_2d(rows.codes)
        values = np.ones((1, n)) if rows.values is None else rows.values
        for column in (k for block in spec.blocks for k in block):
            own = np.where(codes < 0, 0.0, values if len(codes) > 1 else values[[column]])
            at = np.broadcast_to(np.arange(n), codes.shape).ravel(), np.maximum(codes, 0).ravel()
            blocks.append(sparse.csr_array((own.ravel(), at), shape=(n, len(term.levels))))
    return sparse.csr_array(sparse.hstack([*blocks, design.fixed.tosparse()], "csr"))


def hessian(estimates: Estimates) -> Hessian:
    """Give H, if the result has it."""
    if estimates.hessian is None:
        raise ModelError(
            "This model was saved without its information matrix, so it has no intervals."
        )
    return estimates.hessian


def process_variance(estimates: Estimates, design: Design, rate: Floats) -> Floats:
    """Give the variance of each row's response, as a total over its exposure, about its mean."""
    family = estimates.family
    exposure = 1.0 if design.exposure is None else design.exposure
    # The negative binomial's exposure is an offset.
    variance = (
        family.variance(rate * exposure)
        if isinstance(family, NegativeBinomial)
        else family.variance(rate) * exposure
    )
    return (
        dispersion_at(estimates, design, "scale")
        * variance
        / (1.0 if design.weights is None else design.weights)
    )


def totals(estimates: Estimates, design: Design, codes: Ints, labels: pd.Index) -> pd.DataFrame:
    """Sum the predictions by group, with the delta method's errors."""
    link = estimates.family.link
    eta = fixed_part(estimates, design) + random_part(estimates, design, credibility=True)
    rate, exposure = link.inverse(eta), 1.0 if design.exposure is None else design.exposure
    adder = sparse.csr_array(
        (np.ones(len(eta)), (codes, np.arange(len(eta)))), shape=(len(labels), len(eta))
    )
    slopes = sparse.diags_array(link.derivatives(eta)[0] * exposure)
    estimation = hessian(estimates).variances_of_few(
        adder @ slopes @ coefficient_rows(estimates, design)
    )
    process = adder @ process_variance(estimates, design, rate)
    columns = {
        "mean": adder @ (rate * exposure),
        "estimation_se": np.sqrt(estimation),
        "process_se": np.sqrt(process),
        "prediction_se": np.sqrt(estimation + process),
    }
    return pd.DataFrame(columns, labels)
