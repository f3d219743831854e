"""A slow, dense HGLM, written from the definitions, for the tests to compare the library with.

It shares no code with the library. Only h is differentiated by hand; every other derivative is a
finite difference and every integral a sum over a grid. It suits some 200 rows and 40 levels, and
dispersions that are not on the boundary.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import optimize, special

LOG_2PI = np.log(2 * np.pi)


def _logit(eta):
    mu = special.expit(eta)
    return mu, mu * (1 - mu), mu * (1 - mu) * (1 - 2 * mu)


def _probit(eta):
    density = np.exp(-(eta**2 + LOG_2PI) / 2)
    return special.ndtr(eta), density, -eta * density


def _cloglog(eta):
    slope = np.exp(eta - np.exp(eta))
    return -np.expm1(-np.exp(eta)), slope, slope * (1 - np.exp(eta))


# Each link is a pair: mu -> eta, and eta -> (mu, its first derivative, its second).
LINKS = {
    "identity": (lambda mu: mu, lambda eta: (eta, 1.0, 0.0)),
    "log": (np.log, lambda eta: (np.exp(eta),) * 3),
    "logit": (special.logit, _logit),
    "probit": (special.ndtri, _probit),
    "cloglog": (lambda mu: np.log(-np.log1p(-mu)), _cloglog),
    "inverse": (lambda mu: 1 / mu, lambda eta: (1 / eta, -(eta**-2), 2 * eta**-3)),
    "sqrt": (np.sqrt, lambda eta: (eta**2, 2 * eta, 2.0)),
}
POWERS = {"gaussian": 0, "poisson": 1, "gamma": 2}
THIN_PAIRS = {("poisson", "gamma"), ("gamma", "inverse_gamma"), ("tweedie", "tweedie")}

# The trapezoid rule after x = sinh(t), which reaches far into exponential tails.
_T, _STEP = np.linspace(-5, 5, 101, retstep=True)
NODES, LOG_WEIGHTS = np.sinh(_T), np.log(_STEP * np.cosh(_T))


def kernel(y, mu, power):
    """y θ - κ(θ) for the variance function mu^power, or mu (1 - mu) when power is None."""
    if power is None:
        return special.xlogy(y, mu) + special.xlog1py(1 - y, -mu)
    if power == 1:
        return special.xlogy(y, mu) - mu
    if power == 2:
        return -y / mu - np.log(mu)
    return y * mu ** (1 - power) / (1 - power) - mu ** (2 - power) / (2 - power)


def deviance(y, mu, power):
    if power is not None and 1 < power < 2:
        saturated = y ** (2 - power) / ((1 - power) * (2 - power))  # finite at y = 0
    else:
        saturated = kernel(y, y, power)
    return 2 * (saturated - kernel(y, mu, power))


def tweedie_log_density(y, mu, phi, power):
    """Sum, over the number of claims, of a Poisson probability times a gamma density."""
    y, mu, phi = np.broadcast_arrays(y, mu, phi)
    rate = mu ** (2 - power) / (phi * (2 - power))
    result, paid = -rate, y > 0
    y, mu, phi, rate = (a[paid, None] for a in (y, mu, phi, rate))
    likeliest = np.max(y ** (2 - power) / (phi * (2 - power)))
    n = np.arange(1, min(2 * likeliest, 5000) + 50)
    shape, scale = n * (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1)
    count = n * np.log(rate) - rate - special.gammaln(n + 1)
    size = shape * np.log(y / scale) - y / scale - np.log(y) - special.gammaln(shape)
    result[paid] = special.logsumexp(count + size, axis=1)
    return result


def log_integral(log_f, centre, width):
    """log ∫ exp log_f(v) dv, where log_f maps a grid along the last axis to its values."""
    grid = np.asarray(centre)[..., None] + np.asarray(width)[..., None] * NODES
    values = log_f(np.clip(grid, -300, 300)) + LOG_WEIGHTS
    top = values.max(axis=-1)
    return top + np.log(width * np.exp(values - top[..., None]).sum(axis=-1))


@cache
def _tweedie_prior_constant(alpha, power):
    return log_integral(
        lambda v: alpha * kernel(1, np.exp(v), power) + (1 - power) * v, 0, (1 + alpha) ** -0.5
    )


def scalar_prior(distribution, v, lam, power=None):
    """log f(v), its derivative and minus its second derivative, for effects that are not normal."""
    alpha = 1 / lam
    if distribution == "beta":
        u = special.expit(v)
        log_f = alpha * kernel(0.5, u, None) - special.betaln(alpha / 2, alpha / 2)
        return log_f, alpha * (0.5 - u), alpha * u * (1 - u)
    if distribution == "gamma":
        p, constant = 1, special.gammaln(alpha) - alpha * np.log(alpha)
    elif distribution == "inverse_gamma":
        p, constant = 2, special.gammaln(alpha + 1) - (alpha + 1) * np.log(alpha)
    else:
        p, constant = power, _tweedie_prior_constant(alpha, power)
    u = np.exp(v)
    low, high = alpha * u ** (1 - p), alpha * u ** (2 - p)
    log_f = alpha * kernel(1, u, p) + (1 - p) * v - constant
    return log_f, low - high + 1 - p, (p - 1) * low + (2 - p) * high


def gradient(f, x, step):
    return np.array([f(x + e) - f(x - e) for e in step * np.eye(len(x))]) / (2 * step)


@dataclass
class Term:
    """A random term: `codes` run from 0, and `values` (n, k) makes it a normal vector term."""

    codes: np.ndarray
    distribution: str = "normal"
    values: np.ndarray | None = None
    diagonal: bool = False

    def __post_init__(self):
        self.codes = np.asarray(self.codes)
        n = len(self.codes)
        values = np.ones((n, 1)) if self.values is None else np.reshape(self.values, (n, -1))
        self.levels, self.width = self.codes.max() + 1, values.shape[1]
        self.members = np.eye(self.levels)[self.codes]
        self.Z = (self.members[:, :, None] * values[:, None, :]).reshape(n, -1)
        full = np.tri(self.width, dtype=bool)
        self.free = np.eye(self.width, dtype=bool) if self.diagonal else full

    def covariance(self, theta):
        """λ or Σ as a matrix, from the entries of a Cholesky factor with a logged diagonal."""
        factor = np.zeros((self.width, self.width))
        factor[self.free] = theta
        np.fill_diagonal(factor, np.exp(np.diag(factor)))
        return factor @ factor.T


@dataclass
class Dispersions:
    """φ, and a square matrix for each term: Σ, or [[λ]]."""

    scale: float
    terms: list = field(default_factory=list)


@dataclass
class DenseFit:
    """Estimates. Dicts are keyed by the term's position; modes are (levels,) or (levels, k)."""

    params: np.ndarray
    bse: np.ndarray
    scale: float
    lambdas: dict
    cov_re: dict
    modes: dict
    modes_se: dict
    llf: float
    llf_restricted: float


class DenseModel:
    """The model η = X β + Σ Z v + offset. A binomial y is a proportion of `weights` trials."""

    def __init__(self, y, X, terms, family, link, power=None, weights=None, offset=None):
        self.y, self.X = np.asarray(y, float), np.asarray(X, float)
        self.terms, self.family, self.link = terms, family, link
        self.power = POWERS.get(family, power)
        n, self.p = self.X.shape
        self.w = np.ones(n) if weights is None else np.asarray(weights, float)
        self.offset = np.zeros(n) if offset is None else np.asarray(offset, float)
        self.T = np.hstack([self.X, *(term.Z for term in terms)])
        ends = self.p + np.cumsum([0, *(term.Z.shape[1] for term in terms)])
        self.blocks = [slice(ends[k], ends[k + 1]) for k in range(len(terms))]
        self.constant = cache(self.constant)
        # The latest (β, v), from which the next search for a mode starts.
        flat = LINKS[link][0](np.average(self.y, weights=self.w)) - self.offset
        self.latest = np.zeros(ends[-1])
        self.latest[: self.p] = np.linalg.lstsq(self.X, flat, rcond=None)[0]

    def mean(self, x):
        return LINKS[self.link][1](self.T @ x + self.offset)

    def constant(self, scale):
        """The part of log f(y | v) that does not depend on the mean."""
        y, a = self.y, self.w / scale
        if self.family == "gaussian":
            rows = (np.log(a) - LOG_2PI - a * y**2) / 2
        elif self.family == "poisson":
            rows = a * y * np.log(a) - special.gammaln(a * y + 1)
        elif self.family == "binomial":
            rows = -np.log(a + 1) - special.betaln(a * y + 1, a * (1 - y) + 1)
        elif self.family == "gamma":
            rows = a * np.log(a * y) - np.log(y) - special.gammaln(a)
        else:
            rows = tweedie_log_density(y, y.mean(), 1 / a, self.power)
            rows -= a * kernel(y, y.mean(), self.power)
        return rows.sum()

    def data_derivatives(self, x, scale):
        """Each row's score in η, and its observed and expected information."""
        mu, slope, bend = self.mean(x)
        if self.power is None:
            variance, growth = mu * (1 - mu), 1 - 2 * mu
        else:
            variance, growth = mu**self.power, self.power and self.power * mu ** (self.power - 1)
        a, residual = self.w / (scale * variance), self.y - mu
        expected = a * slope**2
        observed = expected - a * residual * (bend - slope**2 * growth / variance)
        return a * residual * slope, observed, expected

    def prior(self, x, dispersions):
        """log f(v), its gradient and minus its Hessian, as functions of x = (β, v)."""
        total, score, information = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        for term, block, cov in zip(self.terms, self.blocks, dispersions.terms, strict=True):
            v = x[block]
            if term.distribution == "normal":
                precision = np.kron(np.eye(term.levels), np.linalg.inv(cov))
                log_det = term.levels * np.linalg.slogdet(2 * np.pi * cov)[1]
                total -= (v @ precision @ v + log_det) / 2
                score[block], information[block, block] = -precision @ v, precision
            else:
                log_f, score[block], bend = scalar_prior(
                    term.distribution, v, cov[0, 0], self.power
                )
                total += log_f.sum()
                information[block, block] = np.diag(bend)
        return total, score, information

    def h(self, x, dispersions):
        """The h-likelihood at x = (β, v)."""
        data = self.w @ kernel(self.y, self.mean(x)[0], self.power) / dispersions.scale
        return data + self.constant(dispersions.scale) + self.prior(x, dispersions)[0]

    def derivatives(self, x, dispersions, expected=False):
        """The gradient of h, and H."""
        rows, observed, fisher = self.data_derivatives(x, dispersions.scale)
        _, score, information = self.prior(x, dispersions)
        weight = fisher if expected else observed
        return self.T.T @ rows + score, (self.T.T * weight) @ self.T + information

    def mode(self, dispersions, beta=None):
        """(β, v) that maximises h: over v alone if `beta` is given, and otherwise over both."""
        x, free = self.latest.copy(), slice(0 if beta is None else self.p, None)
        if beta is not None:
            x[: self.p] = beta
        for _ in range(200):
            score, H = self.derivatives(x, dispersions)
            try:
                np.linalg.cholesky(H[free, free])
            except np.linalg.LinAlgError:
                H = self.derivatives(x, dispersions, expected=True)[1]
            step = np.zeros(len(x))
            step[free] = np.linalg.solve(H[free, free], score[free])
            gain = step @ score
            if gain > 1e-4:
                with np.errstate(all="ignore"):  # a long step may leave the range of the mean
                    while not self.h(x + step, dispersions) >= self.h(x, dispersions):
                        step /= 2
            x += step
            if gain < 1e-13:
                self.latest = x
                return x
        raise RuntimeError("no mode found")

    def correction(self, x, dispersions, H):
        """Σ c_j: for each thin level, the exact integral over its effect less Laplace's value."""
        mu = self.mean(x)[0]
        return sum(
            self.level_corrections(term, x[block], np.diag(H)[block], mu, cov, dispersions.scale)
            for term, block, cov in zip(self.terms, self.blocks, dispersions.terms, strict=True)
            if self.link == "log" and (self.family, term.distribution) in THIN_PAIRS
        )

    def level_corrections(self, term, v, curvature, mu, cov, scale):
        def level_h(grid):
            moved = mu[:, None] * np.exp(grid - v[:, None])[term.codes]
            rows = self.w[:, None] / scale * kernel(self.y[:, None], moved, self.power)
            prior = scalar_prior(term.distribution, grid, cov[0, 0], self.power)[0]
            return term.members.T @ rows + prior

        laplace = level_h(v[:, None])[:, 0] + (LOG_2PI - np.log(curvature)) / 2
        return np.sum(log_integral(level_h, v, curvature**-0.5) - laplace)

    def adjusted(self, beta, dispersions, corrected, first):
        """h - ½ log det(H / 2π) at the mode, where H covers (β, v) from position `first`."""
        x = self.mode(dispersions, beta)
        H = self.derivatives(x, dispersions)[1]
        value = self.h(x, dispersions) - np.linalg.slogdet(H[first:, first:] / (2 * np.pi))[1] / 2
        return value + (self.correction(x, dispersions, H) if corrected else 0)

    def p_v(self, beta, dispersions, corrected=True):
        return self.adjusted(beta, dispersions, corrected, first=self.p)

    def p_beta_v(self, beta, dispersions, corrected=True):
        """The adjusted profile h-likelihood; with `beta=None`, at the joint mode."""
        return self.adjusted(beta, dispersions, corrected, first=0)

    def marginal_beta(self, dispersions, corrected):
        """β that maximises p_v."""
        beta = self.latest[: self.p].copy()
        H = self.derivatives(self.mode(dispersions, beta), dispersions)[1]
        # In units of these standard errors the Hessian of p_v is close to minus the identity.
        root = np.linalg.cholesky(np.linalg.inv(H)[: self.p, : self.p])
        z = np.zeros(self.p)
        for _ in range(200):
            step = gradient(lambda z: self.p_v(beta + root @ z, dispersions, corrected), z, 1e-3)
            z += step / max(1, np.abs(step).max())
            if np.abs(step).max() < 1e-7:
                return beta + root @ z
        raise RuntimeError("p_v has no maximum in β")

    def eql_step(self, dispersions):
        """Each dispersion as the sum of its deviance components over the sum of 1 - leverage."""
        x = self.mode(dispersions)
        inverse = np.linalg.inv(self.derivatives(x, dispersions, expected=True)[1])
        weight = self.data_derivatives(x, dispersions.scale)[2]
        leverage = weight * np.sum(self.T @ inverse * self.T, axis=1)
        scale = self.w @ deviance(self.y, self.mean(x)[0], self.power) / np.sum(1 - leverage)
        prior_leverage = np.diag(inverse @ self.prior(x, dispersions)[2])
        covariances = []
        for term, block in zip(self.terms, self.blocks, strict=True):
            v = x[block]
            if term.width > 1:
                # The matrix form of the same equation: Σ = the mean of v v' + Var(v).
                shape = (term.levels, term.width) * 2
                moments = (np.outer(v, v) + inverse[block, block]).reshape(shape)
                covariances.append(np.einsum("jajb->ab", moments) / term.levels)
                continue
            if term.distribution == "normal":
                components = v**2
            elif term.distribution == "beta":
                components = deviance(0.5, special.expit(v), None)
            else:
                # Twice the fall of log f from its mode, which is below zero for a power above one.
                variance = dispersions.terms[len(covariances)][0, 0]

                def prior(v, term=term, variance=variance):
                    return scalar_prior(term.distribution, np.atleast_1d(v), variance, self.power)

                mode = optimize.brentq(lambda v: prior(v)[1][0], -20, 1, xtol=1e-14)
                components = 2 * variance * (prior(mode)[0] - prior(v)[0])
            covariances.append(np.array([[components.sum() / np.sum(1 - prior_leverage[block])]]))
        return Dispersions(scale, covariances)

    def fit(self, method="HL11", corrected=True, fixed=None):
        """Estimate everything but `fixed`, a dict keyed by "scale" or by a term's position."""
        fixed = dict(fixed or {})
        if self.family in ("poisson", "binomial"):
            fixed.setdefault("scale", 1.0)
        corrected = corrected and method != "EQL"

        def pack(dispersions):
            theta = [] if "scale" in fixed else [np.log(dispersions.scale) / 2]
            for k, (term, cov) in enumerate(zip(self.terms, dispersions.terms, strict=True)):
                if k not in fixed:
                    factor = np.linalg.cholesky(cov * (term.free | term.free.T))
                    np.fill_diagonal(factor, np.log(np.diag(factor)))
                    theta.extend(factor[term.free])
            return np.array(theta)

        def unpack(theta):
            rest = iter(theta)
            result = Dispersions(fixed["scale"] if "scale" in fixed else np.exp(2 * next(rest)))
            for k, term in enumerate(self.terms):
                if k in fixed:
                    result.terms.append(np.atleast_2d(fixed[k]))
                else:
                    result.terms.append(
                        term.covariance([next(rest) for _ in range(term.free.sum())])
                    )
            return result

        def best_beta(theta):
            if method in ("HL01", "EQL"):
                return self.mode(unpack(theta))[: self.p]
            return self.marginal_beta(unpack(theta), corrected)

        def criterion(theta, beta):
            return (self.p_v if method == "ML" else self.p_beta_v)(beta, unpack(theta), corrected)

        def eql(theta):
            return pack(self.eql_step(unpack(theta)))

        def alternate(theta):
            beta = best_beta(theta)
            return maximise(lambda theta: criterion(theta, beta), theta)

        scale = np.mean(self.w * deviance(self.y, self.mean(self.latest)[0], self.power))
        spread = 0.3 / self.data_derivatives(self.latest, scale)[2].mean()
        theta = pack(Dispersions(scale, [spread * np.eye(term.width) for term in self.terms]))
        for _ in range(10):  # only a starting point
            theta = eql(theta)
        if len(theta) == 0:
            pass
        elif method == "EQL":
            theta = fixed_point(eql, theta, 1e-9)
        elif method == "ML":
            theta = fixed_point(alternate, theta, 1e-5)
        else:
            theta = maximise(lambda theta: criterion(theta, best_beta(theta)), theta)
        return self.results(best_beta(theta), unpack(theta), corrected)

    def results(self, beta, dispersions, corrected):
        x = self.mode(dispersions, beta)
        se = np.sqrt(np.diag(np.linalg.inv(self.derivatives(x, dispersions)[1])))
        terms, covs = list(enumerate(self.terms)), dispersions.terms

        def by_term(values):
            return {k: values[self.blocks[k]].reshape(t.levels, -1).squeeze() for k, t in terms}

        return DenseFit(
            params=beta,
            bse=se[: self.p],
            scale=dispersions.scale,
            lambdas={k: covs[k][0, 0] for k, term in terms if term.width == 1},
            cov_re={k: covs[k] for k, term in terms if term.distribution == "normal"},
            modes=by_term(x),
            modes_se=by_term(se),
            llf=self.p_v(beta, dispersions, corrected),
            llf_restricted=self.p_beta_v(beta, dispersions, corrected),
        )


def maximise(f, start):
    # Dividing by ten keeps the first step, which is along the gradient, short.
    def loss(z):
        return -f(start + z / 10)

    found = optimize.minimize(
        loss, 0 * start, jac=lambda z: gradient(loss, z, 1e-2), method="BFGS", tol=1e-5
    )
    if np.abs(found.jac).max() > 1e-4:
        raise RuntimeError(f"no maximum found: {found.message}")
    return start + found.x / 10


def fixed_point(update, x, tolerance):
    for _ in range(5000):
        x, previous = update(x), x
        if np.abs(x - previous).max() < tolerance:
            return x
    raise RuntimeError("no fixed point found")
