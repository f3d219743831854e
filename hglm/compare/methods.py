"""The plain GLM, moment-based credibility and the HGLM, fitted to the same rows."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm import credibility
from hglm._typing import Bools
from hglm.assembly.response import observe
from hglm.compare.deviance import Deviance
from hglm.errors import DataError, ModelError
from hglm.families import Family, Multiplicative, make_family
from hglm.formula import Design, build_design, without_random_terms
from hglm.model import fit
from hglm.report.document import Document
from hglm.report.reported import Reported
from hglm.results import HGLMResults


@dataclass(frozen=True, repr=False)
class Comparison(Reported):
    """The plain GLM, credibility and the HGLM side by side, from `hglm.compare.methods`.

    The three are fitted to the same training rows, and are named "glm", "credibility" and "hglm".

    Attributes
    ----------
    fits : dict
        The three fitted models, by name.
    held_out : Series of bool
        True for each input row that was held out of the fits.
    deviance : DataFrame
        Each method's weighted deviance on the ``training`` and the ``held_out`` rows. ``gain`` is
        the share of the plain GLM's held-out deviance that the method removes.
    params : DataFrame
        The coefficients of each method.
    structure : DataFrame
        The structural parameters, by term and method: ``within`` (σ² or φ), ``between`` (τ² or λ)
        and their ``ratio``, which is the volume at which a level gets 50% credibility. If the
        variance power is above 1, the two methods define the variances differently, so compare only
        the ratios.
    relativities : dict of DataFrame
        A table for each term, with each level's relativity by each method, and its credibility
        factors by credibility and by the HGLM.
    """

    fits: Mapping[str, Any]
    held_out: pd.Series
    deviance: pd.DataFrame
    params: pd.DataFrame
    structure: pd.DataFrame
    relativities: Mapping[str, pd.DataFrame]

    def _document(self, alpha: float, full: bool) -> Document:
        hglm = self.fits["hglm"]
        facts = {
            "Family": hglm.family,
            "Converged": "yes" if all(f.converged for f in self.fits.values()) else "NO",
            "Training rows": hglm.nobs,
            "Held-out rows": int(self.held_out.sum()),
        }
        tables = {
            "Deviance": self.deviance,
            "Structural parameters": self.structure,
            "Coefficients": self.params,
        }
        for label, table in self.relativities.items():
            spread = table[["credibility", "hglm"]].quantile([0, 0.05, 0.5, 0.95, 1])
            tables[f"Relativities of {label}"] = (
                table if full else spread.set_axis(["min", "5%", "median", "95%", "max"])
            )
        return Document("GLM, credibility and HGLM", facts, tables)


def methods(
    formula: str,
    data: Any,
    *,
    family: Any = "poisson",
    power: float | None = None,
    weights: Any = None,
    exposure: Any = None,
    holdout: Any = 0.25,
    seed: int | None = 0,
    method: str = "HL11",
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> Comparison:
    """Fit the plain GLM, GLM with credibility and the HGLM, and compare them on held-out rows.

    The plain GLM leaves out the factors in brackets. The second fit is `hglm.credibility.glm`, and
    the third is `hglm.fit` with conjugate effects.

    Parameters
    ----------
    formula, data, power, weights, exposure, method, missing, context
        As in `hglm.fit`.
    family : {"poisson", "gamma", "tweedie"}
        The response's family. The link is always log.
    holdout : float or array of bool
        The share of the rows to hold out at random, or True for each row to hold out, such as those
        of the last year. A random choice leaves in the training rows every level of each fixed
        factor, and the smallest and largest value of each covariate.
    seed : int, optional
        The seed for the random choice.

    Returns
    -------
    Comparison
        The three fits and their scores. See `hglm.compare.Comparison`.
    """
    response = make_family(family, None, power)
    if response.free and response.name == "tweedie":
        raise ModelError("methods needs the Tweedie power=, so that all three fits share it.")
    if not isinstance(response.conjugate, Multiplicative):
        raise ModelError("methods compares multiplicative models: poisson, gamma or tweedie.")
    design = build_design(
        formula, data, weights=weights, exposure=exposure, missing=missing, context=context
    )
    held = _choose_rows(design, holdout, seed)
    # A row with no weight is a row left out, so the fits do not warn of missing values again.
    training = np.zeros(design.n_input)
    training[design.rows] = ~held * (1.0 if design.weights is None else design.weights)
    shared: dict[str, Any] = {"weights": training, "exposure": exposure, "context": context}
    shared["missing"] = missing
    plain = fit(without_random_terms(formula), data, family=response, **shared)
    moments = credibility.glm(formula, data, power=response.conjugate.power, **shared)
    hglm = fit(formula, data, family=response, method=method, **shared)
    fits: dict[str, Any] = {"glm": plain, "credibility": moments, "hglm": hglm}
    held_out = pd.Series(False, design.input_index)
    held_out.iloc[design.rows[held]] = True
    rates = {
        name: f.predict(data, exposure=None if exposure is None else 1) for name, f in fits.items()
    }
    return Comparison(
        fits=fits,
        held_out=held_out,
        deviance=_deviances(design, response, held, rates),
        params=pd.DataFrame({name: f.params for name, f in fits.items()}),
        structure=_structure(moments, hglm),
        relativities=_relativities(moments, hglm),
    )


def _choose_rows(design: Design, holdout: Any, seed: int | None) -> Bools:
    if not isinstance(holdout, numbers.Real):
        mask = np.asarray(holdout)
        if mask.dtype != bool or mask.shape != (design.n_input,):
            raise ModelError("holdout= takes a share, or True or False for each row of the data.")
        if isinstance(holdout, pd.Series) and not holdout.index.equals(design.input_index):
            raise DataError("holdout= has another index than the data.")
        held = mask[design.rows]
    elif not 0 < float(holdout) < 1:
        raise ModelError(f"holdout= must be between 0 and 1, not {holdout}.")
    else:
        held = np.random.default_rng(seed).random(len(design.rows)) < float(holdout)
        for block in design.fixed.coded:
            held[np.unique(block.codes, return_index=True)[1]] = False
        for column in design.fixed.dense:
            held[[column.argmin(), column.argmax()]] = False
    if held.all() or not held.any():
        raise DataError("holdout= leaves no rows on one side of the split.")
    return held


def _deviances(
    design: Design, family: Family, held: Bools, rates: Mapping[str, pd.Series]
) -> pd.DataFrame:
    rows = observe(design, family)
    deviance = Deviance.of_family(family)
    table = {}
    for name, rate in rates.items():
        unit = deviance.unit(rows.y, rate.to_numpy()[design.rows])
        unit = unit if rows.weights is None else unit * rows.weights
        table[name] = {"training": unit[~held].sum(), "held_out": unit[held].sum()}
    frame = pd.DataFrame(table).T
    return frame.assign(gain=1 - frame["held_out"] / frame.loc["glm", "held_out"])


def _structure(moments: credibility.CredibilityResults, hglm: HGLMResults) -> pd.DataFrame:
    rows = {}
    for label, variance in hglm.lambdas.items():
        rows[label, "credibility"] = moments.within[label], moments.between[label]
        rows[label, "hglm"] = hglm.scale, variance
    table = pd.DataFrame(rows, index=["within", "between"]).T.rename_axis(["term", "method"])
    return table.assign(ratio=table["within"] / table["between"])


def _relativities(
    moments: credibility.CredibilityResults, hglm: HGLMResults
) -> dict[str, pd.DataFrame]:
    out = {}
    linear = moments.tables
    for label, table in hglm.random_effects.items():
        other = linear[label].reindex(table.index)
        columns = {"glm": 1.0, "credibility": other["estimate"], "hglm": table["relativity"]}
        out[label] = pd.DataFrame(columns | {"z_credibility": other["z"], "z_hglm": table["z"]})
    return out
