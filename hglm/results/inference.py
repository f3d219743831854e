"""Tests, intervals for the dispersions, simulation and the bootstrap."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._typing import Floats
from hglm.errors import ConvergenceWarning, HGLMError, ModelError, warn, whole_number
from hglm.estimates import Loading
from hglm.families import choose
from hglm.formula.constraints import constraints
from hglm.report.progress import counting
from hglm.results.coefficients import Coefficients
from hglm.results.dispersions import critical_value, dispersion_table
from hglm.results.simulation import draw_rates
from hglm.solver import profile, solve


@dataclass(frozen=True)
class TestResult:
    """A chi-squared test.

    Attributes
    ----------
    statistic, df, pvalue
        The statistic, its degrees of freedom, and the p-value.
    method : str
        What was compared, and with which reference distribution.
    """

    __test__ = False

    statistic: float
    df: int
    pvalue: float
    method: str


class Inference(Coefficients):
    """The part of `HGLMResults` that measures uncertainty."""

    def wald_test(self, hypothesis: Any) -> TestResult:
        """Test linear constraints on the fixed effects jointly.

        Parameters
        ----------
        hypothesis : str, array, DataFrame or pair
            A term of the formula, such as ``"fuel"``; equations such as ``"a = b, c = 0"``; a
            matrix R, with a column for each coefficient or labelled by some; or a pair (R, r).

        Returns
        -------
        TestResult
        """
        places = self._spec.fixed.terms.get(hypothesis) if isinstance(hypothesis, str) else None
        if places is not None:
            estimated = [k for k in places if np.isfinite(self._estimates.beta[k])]
            hypothesis = np.eye(len(self.params))[estimated]
        difference, covariance, _ = self._contrast(hypothesis)
        spread = np.sqrt(covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
        kept, rotated = values > 1e-12, vectors.T @ (difference / spread)
        if not np.allclose(rotated[~kept], 0, atol=1e-5 * (1 + np.abs(rotated).max(initial=0))):
            raise ModelError("The constraints contradict each other.")
        statistic = float((rotated[kept] ** 2 / values[kept]).sum())
        df = int(kept.sum())
        return TestResult(
            statistic, df, float(special.chdtrc(df, statistic)) if df else np.nan, "Wald"
        )

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of the formula as a whole, given all the others.

        Returns
        -------
        DataFrame
            By term, the ``statistic``, its ``df`` and the ``pvalue``.
        """
        terms = {
            k: x for k, x in self._spec.fixed.terms.items() if self.params.iloc[x].notna().any()
        }
        tests = {term: vars(self.wald_test(term)) for term in terms}
        return pd.DataFrame(tests.values(), list(tests), ["statistic", "df", "pvalue"])

    def t_test(self, hypothesis: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate contrasts of the fixed effects, and test each by itself.

        Parameters
        ----------
        hypothesis : str, array, DataFrame or pair
            Equations or a matrix, as in `wald_test`.
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            For each row of R, the ``estimate`` of R β, its ``se``, ``lower`` and ``upper``; and the
            ``z`` and ``pvalue`` of R β = r.
        """
        difference, covariance, target = self._contrast(hypothesis)
        estimate, error = difference + target, np.sqrt(covariance.diagonal())
        margin, z = critical_value(alpha) * error, difference / error
        columns = {
            "estimate": estimate,
            "se": error,
            "lower": estimate - margin,
            "upper": estimate + margin,
        }
        return pd.DataFrame(columns | {"z": z, "pvalue": 2 * special.ndtr(-np.abs(z))})

    def _contrast(self, hypothesis: Any) -> tuple[Floats, Floats, Floats]:
        """Give R β − r, its covariance, and r."""
        matrix, target = constraints(hypothesis, self._spec.fixed.names)
        beta, covariance = self._estimates.beta, np.nan_to_num(self._estimates.covariance)
        if matrix[:, np.isnan(beta)].any() or not matrix.any(axis=1).all() or not len(matrix):
            raise ModelError("Each constraint must involve some coefficients, and no aliased one.")
        return matrix @ np.nan_to_num(beta) - target, matrix @ covariance @ matrix.T, target

    def dispersions(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Give every estimated dispersion parameter with its standard error and an interval.

        Unless the summary shows them already, this fits the model again.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"wald", "profile"}
            Wald's interval, on the log scale for a variance; or the values that a likelihood-ratio
            test would keep, which takes some twenty fits a parameter and works on the boundary too.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. The rows are "scale", "power", "alpha",
            "tail", a term's label for its λ, "g[x]" for a variance, "g[Intercept, x]" for a
            correlation, "g[rho]", and "log scale[x]" or "log g[x]" for a formula's coefficient.
        """
        z, parameters, intervals = critical_value(alpha), self._estimates.parameters, None
        profiled = choose("method", method, ("wald", "profile")) == "profile"
        if profiled and self.method == "EQL":
            raise ModelError("EQL maximises no likelihood, so it has no profile intervals.")
        if profiled and self._estimates.by_moments:
            raise ModelError(
                "These dispersions are from moments, which have no profile intervals. Use "
                "method='wald'."
            )
        if any(parameter.error is None for parameter in parameters):
            training = self._posed()
            errors = solve(training.problem, replace(training.options, errors=True)).errors or {}
            pairs = zip(parameters, errors.values(), strict=True)
            parameters = tuple(replace(parameter, error=error) for parameter, error in pairs)
        if profiled and self.converged:
            intervals = profile(self._posed().problem, self._posed().options, z)
        return dispersion_table(parameters, z, intervals)

    def simulate(self, n: int = 1, *, effects: str = "new", seed: Any = None) -> pd.DataFrame:
        """Draw responses for the fitted rows from the fitted model.

        Parameters
        ----------
        n : int
            How many sets of responses.
        effects : {"new", "mode"}
            Whether each set draws its own random effects, or keeps the estimated ones.
        seed : int or numpy Generator, optional
            The same seed gives the same draws.

        Returns
        -------
        DataFrame
            A column for each set, in the units of the response; for ``cbind``, the successes.
        """
        design = self._rows()
        problem = self._posed().problem
        rng = np.random.default_rng(seed)
        fresh = choose("kind of effects", effects, ("new", "mode")) == "new"
        size: Any = design.exposure if design.trials is None else design.trials
        size = 1.0 if size is None or self._estimates.family.exposure_is_offset else size
        sets = [
            size * draw_rates(self._estimates, design, problem, fresh, rng)
            for _ in range(whole_number("n", n, 1))
        ]
        values = np.transpose(sets)
        # Dividing a count by its exposure and multiplying it back may leave rounding.
        near = np.rint(values)
        return pd.DataFrame(
            np.where(np.isclose(values, near, rtol=1e-14, atol=0), near, values), design.index
        )

    def bootstrap(
        self, n: int = 200, *, seed: Any = None, verbose: bool | None = None
    ) -> pd.DataFrame:
        """Refit the model to responses simulated from it: the parametric bootstrap.

        Parameters
        ----------
        n, seed
            As in `simulate`.
        verbose : bool, optional
            Whether to show a progress bar. By default a terminal does.

        Returns
        -------
        DataFrame
            A row for each fit, with `params` and the rows of `dispersions` as columns. A fit that
            fails gives a row of NaN, and a warning counts these.
        """
        design = self._rows()
        training = self._posed()
        rng = np.random.default_rng(seed)
        names = [*self.params.index, *(parameter.name for parameter in self._estimates.parameters)]
        rows = np.full((whole_number("n", n, 1), len(names)), np.nan)
        unloaded = replace(self._estimates, loading=Loading())
        for k in counting(len(rows), "bootstrap", verbose):
            y = draw_rates(unloaded, design, training.problem, True, rng)
            try:
                found = solve(training.problem.with_data(y=y), training.options)
            except HGLMError:
                continue
            if found.converged:
                rows[k] = [*found.beta, *found.natural.values()]
        if failed := int(np.isnan(rows).all(axis=1).sum()):
            warn(f"{failed} of {len(rows)} bootstrap fits failed, and are NaN.", ConvergenceWarning)
        return pd.DataFrame(rows, columns=names)
