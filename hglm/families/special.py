"""Special functions, written so that their large terms cancel before rounding."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from hglm._typing import Floats

LOG_2PI = float(np.log(2 * np.pi))

# From here five terms of Stirling's series are exact to rounding; the direct formula cancels.
_SERIES_FROM = 15.0
_POWERS = np.array([1, 3, 5, 7, 9])
_SERIES = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])


def stirling_error(x: Floats | float, order: int = 0) -> Floats:
    """Give δ(x) = log Γ(x) − (x − ½) log x + x − ½ log 2π, or a derivative of it in log x."""
    x = np.asarray(x, dtype=float)
    out = np.empty(x.shape)
    small = x < _SERIES_FROM
    s = x[small]
    r = 1 / x[~small]
    out[~small] = r * np.polyval((_SERIES * (-_POWERS) ** order)[::-1], r * r)
    if order == 0:
        out[small] = special.gammaln(s) - (s - 0.5) * np.log(s) + s - LOG_2PI / 2
    elif order == 1:
        out[small] = s * (special.digamma(s) - np.log(s)) + 0.5
    elif order == 2:
        out[small] = s * (special.digamma(s) - np.log(s) + s * special.zeta(2, s) - 1)
    else:
        polygammas = 3 * s * special.zeta(2, s) - 2 * s**2 * special.zeta(3, s)
        out[small] = s * (special.digamma(s) - np.log(s) + polygammas - 2)
    return out


def rising_excess(a: Floats, k: Floats, order: int = 0) -> Floats:
    """Give log Γ(a + k) − log Γ(a) − k log a, and its derivatives in log a up to an order.

    They are the rows of the result. All vanish where k is zero, and as a grows.
    """
    a, k = np.broadcast_arrays(a, k)
    out = np.zeros((order + 1, *a.shape))
    counted = k > 0
    a, k = a[counted], k[counted]
    s, r = a / (a + k), k / (a + k)
    log_ratio = np.log1p(k / a)
    leading = [(a + k - 0.5) * log_ratio - k, a * log_ratio - k + r / 2]
    leading += [a * log_ratio - k * s - s * r / 2]
    leading += [a * log_ratio - k * s * (1 + r) - s * r * (r - s) / 2]
    at_sum = np.array([stirling_error(a + k, j) for j in range(order + 1)])
    at_sum = composed(at_sum, [s, s * r, s * r * (r - s)])
    for j in range(order + 1):
        out[j, counted] = leading[j] + at_sum[j] - stirling_error(a, j)
    return out


def composed(outer: Floats, inner: Sequence[Floats] | Floats) -> Floats:
    """Give f(t(η)) and up to three derivatives in η: the chain rule.

    `outer` holds f and its derivatives in t, and `inner` the derivatives of t.
    """
    rows = [outer[0]]
    if len(outer) > 1:
        rows.append(outer[1] * inner[0])
    if len(outer) > 2:
        rows.append(outer[2] * inner[0] ** 2 + outer[1] * inner[1])
    if len(outer) > 3:
        rows.append(
            (outer[3] * inner[0] ** 2 + 3 * outer[2] * inner[1]) * inner[0] + outer[1] * inner[2]
        )
    return np.array(rows)


def factorial_excess(k: Floats) -> Floats:
    """Give log k! − k log k + k, which is zero at k = 0."""
    out = np.zeros(k.shape)
    positive = k > 0
    k = k[positive]
    out[positive] = stirling_error(k) + (np.log(k) + LOG_2PI) / 2
    return out


def log_ratio(a: Floats, b: Floats, difference: Floats) -> Floats:
    """Give log(a / b) to full precision, from a `difference` a − b that has no rounding."""
    with np.errstate(divide="ignore"):
        return np.copysign(np.log1p(np.abs(difference) / np.minimum(a, b)), difference)


def power_integral(exponent: float, v: Floats) -> Floats:
    """Give (exp(exponent v) − 1) / exponent, which is v at exponent zero."""
    return v if exponent == 0 else np.expm1(exponent * v) / exponent


def tweedie_series(m: Floats, power: float) -> tuple[Floats, Floats, Floats]:
    """Give log(y f(y)) for a Tweedie density at its own mean, with two derivatives in log m.

    `m` is the expected number of claims there. With γ the shape of one claim, the term for j
    claims is √γ / 2π exp(−(1 + γ)(j log(j / m) + m − j) − δ(j) − δ(j γ)). The sum runs outwards
    from the peak. A wide peak is smooth, so every few terms of it give the sum to rounding.
    """
    shape = (2 - power) / (power - 1)

    def log_term(j: Floats, m: Floats) -> Floats:
        distance = j * np.log1p((j - m) / np.maximum(m, 0.5)) + m - j
        tiny = m < 0.5
        distance[tiny] = j[tiny] * (np.log(j[tiny]) - np.log(m[tiny]) - 1) + m[tiny]
        if (most := j.max(initial=0)) < len(j):
            whole = np.arange(1.0, most + 1)
            j = j.astype(int) - 1
            return -(1 + shape) * distance - _two_errors(whole, shape)[j]
        return -(1 + shape) * distance - _two_errors(j, shape)

    peak = np.maximum(np.floor(m), 1.0)
    peak += log_term(peak + 1, m) > log_term(peak, m)
    spread = np.sqrt(m * (power - 1))
    stride = np.where(spread > 8, np.floor(spread / 1.3), 1.0)
    top = log_term(peak, m)
    total = np.ones(len(m))
    first = np.zeros(len(m))
    second = np.zeros(len(m))
    for direction in (1, -1):
        live = np.flatnonzero(np.isfinite(top))
        step = 0
        while len(live):
            step += direction
            live = live[peak[live] + step * stride[live] >= 1]
            offset = step * stride[live]
            term = np.exp(log_term(peak[live] + offset, m[live]) - top[live])
            total[live] += term
            first[live] += term * offset
            second[live] += term * offset**2
            live = live[(term > 1e-16) & (abs(step) < 200)]
    mean = first / total
    value = top + np.log(total * stride) + np.log(shape) / 2 - LOG_2PI
    variance = second / total - mean**2
    return value, (1 + shape) * (peak - m + mean), (1 + shape) * ((1 + shape) * variance - m)


def counted(at_most: Callable[[Floats], Floats], count: Floats) -> tuple[Floats, Floats]:
    """Give P(K < count) and P(K ≤ count), from the distribution function at whole numbers."""
    k = np.rint(count)
    return np.where(k > 0, at_most(np.maximum(k - 1, 0)), 0.0), at_most(k)


def compound_cdf(claims: Floats, shape: float, x: Floats) -> Floats:
    """Give P(0 < S ≤ x) for a Poisson sum S of gamma claims with unit scale."""
    spread = np.sqrt(claims)
    # The terms are smooth on the scale of the narrower of the count's and the sum's spread.
    stride = np.maximum(np.floor(spread * min(1.0, shape**-0.5) / 3), 1.0)
    j = np.maximum(np.floor(claims - 9 * spread), 1.0)
    last = claims + 9 * spread + 12
    total = np.zeros(len(x))
    live = np.arange(len(x))
    while len(live):
        k = j[live]
        m = claims[live]
        mass = np.exp(k * np.log(m / k) + k - m - factorial_excess(k))
        total[live] += stride[live] * mass * special.gammainc(k * shape, x[live])
        j[live] += stride[live]
        live = live[j[live] <= last[live]]
    return total


def _two_errors(j: Floats, shape: float) -> Floats:
    return stirling_error(j) + stirling_error(j * shape)


def normal_average(
    function: Callable[[Floats], Floats],
    mean: Floats,
    variance: Floats,
    nodes_per_variance: int = 40,
) -> Floats:
    """Average a probability over normal distributions of η, by Gauss-Hermite quadrature.

    The default nodes for each unit of variance keep nine digits under the steepest link, cloglog.
    """
    spread = np.sqrt(np.maximum(variance, 0.0))
    if not spread.any():
        return function(mean)
    nodes, weights = hermegauss(int(min(10 + nodes_per_variance * np.nanmax(spread) ** 2, 300)))
    total = np.zeros_like(mean)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        if weight > 1e-16:
            total += weight * function(mean + node * spread)
    return total
