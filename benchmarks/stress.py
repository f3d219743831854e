"""Fit seeded random models, and check each against a slow general optimiser on its criterion."""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit, logit, ndtr

import hglm
from benchmarks.measure import markdown
from hglm.solver.methods import make_criterion
from hglm.solver.rows import lay_out
from hglm.solver.search import start

TOLERANCE = 1e-3
FAMILIES = ["gaussian", "poisson", "binomial", "gamma", "tweedie"] * 2
FAMILIES += ["negative_binomial", "inverse_gaussian", "quasipoisson"]
TERMS = ["(1 | g)"] * 3 + ["(1 | g) + (1 | h)"] * 2 + ["(1 | h/g)", "(1 + x | g)", "(1 + x || g)"]
MEANS = {"logit": expit, "probit": ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}


@dataclass(frozen=True)
class Outcome:
    """How one model went. `gap` is how much higher the slow optimiser got."""

    seed: int
    family: str
    method: str
    status: str
    seconds: float
    gap: float = np.nan


def draw_effects(rng: np.random.Generator, name: str, size: int) -> np.ndarray:
    """Draw effects whose λ is zero, or log-uniform from 0.001 to 50."""
    if rng.random() < 0.15:
        return np.zeros(size)
    alpha = 1 / np.exp(rng.uniform(np.log(1e-3), np.log(50)))
    with np.errstate(divide="ignore"):
        if name == "gamma":
            v = np.log(rng.gamma(alpha, 1 / alpha, size))
        elif name == "inverse_gamma":
            v = np.log(alpha / rng.gamma(alpha + 1, 1, size))
        elif name == "beta":
            v = logit(rng.beta(alpha / 2, alpha / 2, size))
        else:
            v = rng.normal(0, alpha**-0.5, size)
    return np.clip(v, -20, 12)


def draw_response(
    rng: np.random.Generator, family: str, link: str, eta: np.ndarray, w: np.ndarray, power: float
) -> np.ndarray:
    """Draw a rate or an average with weights w."""
    mu, scale = np.exp(eta.clip(-25, 14)), np.exp(rng.uniform(-3, 1)) * np.median(w)
    if family == "gaussian":
        return eta + rng.normal(0, np.sqrt(scale / w))
    if family == "binomial":
        return rng.binomial(w.astype(int), MEANS[link](eta)) / w
    if family == "gamma":
        return np.maximum(rng.gamma(w / scale, mu * scale / w), 1e-30 * mu)
    if family == "inverse_gaussian":
        return np.maximum(rng.wald(mu, w / scale), 1e-30 * mu)
    if family == "tweedie":
        count = rng.poisson(w * mu ** (2 - power) / (scale * (2 - power)))
        size = scale * (power - 1) * mu ** (power - 1)
        return rng.gamma(count * (2 - power) / (power - 1), size) / w
    if family == "negative_binomial":
        mu = mu * rng.gamma(2 * w, 0.5 / w)
    return rng.poisson(w * mu) / w


def draw_model(seed: int) -> tuple[str, pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """Give a formula, its data, the model's keywords and the fit's."""
    rng = np.random.default_rng(seed)
    while True:  # Data with one level, or with no event, have no fit.
        formula, data, model, fit = _draw(rng)
        if data[["y", "g", "h"]].nunique().min() > 1:
            return formula, data, model, fit


def _draw(rng: np.random.Generator) -> tuple[str, pd.DataFrame, dict[str, Any], dict[str, Any]]:
    family, terms = str(rng.choice(FAMILIES)), str(rng.choice(TERMS))
    n = int(np.exp(rng.uniform(np.log(40), np.log(8_000))))
    sizes = int(np.exp(rng.uniform(np.log(4), np.log(n / 4)))), int(rng.integers(3, 15))
    g, h = (rng.choice(q, n, p=rng.dirichlet(np.full(q, rng.choice([0.5, 2, 50])))) for q in sizes)
    h = g % sizes[1] if "/" in terms else h
    x, f = rng.normal(size=n), rng.integers(0, 3, n)
    w = np.exp(rng.choice([0, 0.5, 1, 3]) * rng.normal(size=n))  # At most, twenty thousandfold.
    w = np.ceil(w * rng.choice([1, 10])) if family == "binomial" else w
    random = str(
        rng.choice(["conjugate"] * 4 + ["normal"] * 3 + ["gamma", "inverse_gamma", "beta"])
    )
    conjugate = {"poisson": "gamma", "gamma": "inverse_gamma", "binomial": "beta"}.get(family, "")
    name = "normal" if "x" in terms else conjugate if random == "conjugate" else random
    eta = rng.uniform(-2, 2) + 0.4 * x + 0.2 * f + draw_effects(rng, name, sizes[0])[g]
    if "h" in terms:
        eta += draw_effects(rng, name, sizes[1])[h]
    if "x" in terms:
        eta += draw_effects(rng, name, sizes[0])[g] * x / 3
    link, power = str(rng.choice(["logit", *MEANS])), rng.uniform(1.1, 1.9)
    y = draw_response(rng, family, link, eta, w, power)
    method = str(rng.choice(["HL11", "HL11", "HL01", "ML", "EQL"]))
    method = "ML" if (family, method) == ("negative_binomial", "EQL") else method
    model: dict[str, Any] = {"family": family, "random": random, "weights": "w"}
    model |= {"binomial": {"link": link}, "tweedie": {"power": power}}.get(family, {})
    fit = {"method": method, "integration": str(rng.choice(["auto", "auto", "laplace"]))}
    data = pd.DataFrame({"y": y, "x": x, "f": f, "g": g, "h": h, "w": w})
    return f"y ~ x + C(f) + {terms}", data, model, fit


def slow_maximum(fit: hglm.HGLMResults) -> float:
    """Maximise the fit's criterion by SciPy's L-BFGS-B, from small and from large dispersions.

    Where h's mode does not give β, it is found again at each step. HL11's gradient is taken by
    differences, since the solver's own is approximate.
    """
    training = fit._posed()
    h, parameters, coef = start(training.problem, lay_out(training.problem, 1))
    criterion = make_criterion(h, parameters, training.options)
    p = criterion.n_beta
    exact = criterion.gradient_is_exact
    best = -np.inf
    near = coef

    def loss(theta: np.ndarray) -> Any:
        nonlocal best, near
        now, x = near, np.append((coef[h.q :] if near is coef else near.x)[:p], theta)
        for _ in range(40):
            if (now := criterion.evaluate(x, now, 1e-9 if exact else 1e-13)) is None:
                break
            slope = now.gradient[:p]
            step = np.linalg.lstsq(now.information[:p, :p], slope, rcond=None)[0]
            if step @ slope < (1e-6 if exact else 1e-11):
                near, best = now, max(best, now.likelihood)
                return (-now.likelihood, -now.gradient[p:]) if exact else -now.likelihood
            x = x + np.pad(step, (0, len(theta))) / max(
                1.0, np.abs(step * criterion.sensitivities[:p]).max()
            )
        wall = 1e3 - max(best, -1e12)
        return (wall, 0 * theta) if exact else wall

    first, low, high = parameters.search_box.T
    of_terms = np.arange(len(first)) >= parameters.n_response
    limits = {"eps": 1e-3, "ftol": 1e-9, "gtol": 3e-3, "maxfun": 60 if exact else 120}
    for theta in (first * np.where(of_terms, 0.1, 1), np.minimum(first + 2.5 * of_terms, high)):
        optimize.minimize(loss, theta, jac=exact or None, bounds=np.c_[low, high], options=limits)
    units = np.linalg.slogdet(h.layout.basis)[1] * (fit.method != "ML")
    return best + units + training.jacobian


def run(seed: int, check: bool = True) -> Outcome:
    """Fit one model.

    EQL and moments maximise nothing, and a corrected likelihood has too few digits, so these have
    no gap.
    """
    formula, data, model, options = draw_model(seed)
    about, began = (seed, model["family"], options["method"]), time.perf_counter()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            fit = hglm.fit(formula, data, **model, **options, threads=1, verbose=False)
        except Exception as error:
            status = "refused" if isinstance(error, hglm.errors.HGLMError) else "crashed"
            return Outcome(*about, f"{status}: {error}", time.perf_counter() - began)
        seconds = time.perf_counter() - began
        estimates = fit._estimates
        has_no_gap = fit.method == "EQL" or estimates.by_moments or estimates.plan.corrected
        if not (fit.converged and check) or has_no_gap:
            return Outcome(*about, "converged" if fit.converged else "not converged", seconds)
        reached = fit.llf if fit.method == "ML" else fit.llf_restricted
        return Outcome(*about, "converged", seconds, float(slow_maximum(fit) - reached))


def main() -> None:
    """Run the models, list those that fail, and tabulate all by family."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--check-every", type=int, default=1, help="thins out the slow optimiser")
    options = parser.parse_args()
    seeds, outcomes = range(options.first, options.first + options.models), []
    with ProcessPoolExecutor() as pool:
        for outcome in pool.map(run, seeds, [x % options.check_every == 0 for x in seeds]):
            outcomes.append(outcome)
            if outcome.status != "converged" or outcome.gap > TOLERANCE:
                print(outcome, flush=True)
    table = pd.DataFrame(outcomes)
    statuses = ["converged", "not converged", "refused", "crashed"]
    rows = [
        [
            name,
            len(x),
            *(x["status"].str.startswith(status).sum() for status in statuses),
            np.isfinite(x["gap"]).sum(),
            (x["gap"] > TOLERANCE).sum(),
            f"{x['gap'].max():.1g}",
            f"{x['seconds'].max():.1f}",
        ]
        for name, x in [*table.groupby("family"), ("all", table)]
    ]
    last = ["Checked", f"Beaten by {TOLERANCE}", "Largest gap", "Most seconds"]
    print(markdown(["Response", "Models", *map(str.capitalize, statuses), *last], rows))


if __name__ == "__main__":
    main()
