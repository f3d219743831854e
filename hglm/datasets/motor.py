"""A simulated motor portfolio whose true parameters are known."""

from numbers import Integral

import numpy as np
import pandas as pd

from hglm._typing import Floats, Ints
from hglm.errors import ModelError

# Label: (share of policies, effect on log frequency, effect on log severity).
_FUELS = {"diesel": (0.4, 0.0, 0.0), "electric": (0.1, -0.1, 0.2), "petrol": (0.5, -0.15, -0.05)}
_COVERS = {"basic": (0.35, 0.0, 0.0), "full": (0.4, 0.25, 0.3), "partial": (0.25, 0.1, 0.1)}

# Rows are drawn in blocks so that temporaries stay small. Changing this changes the data.
_BLOCK = 2**18


def simulate_motor(
    n_policies: int = 20_000,
    *,
    n_postcodes: int = 500,
    n_makes: int = 25,
    n_models: int = 12,
    seed: int | np.random.Generator | None = 0,
    frequency: float = 0.12,
    severity: float = 2000.0,
    postcode_lambda: float = 0.1,
    make_lambda: float = 0.05,
    model_lambda: float = 0.04,
    severity_lambda: float = 0.05,
    severity_scale: float = 1.0,
) -> pd.DataFrame:
    """Simulate motor policies with their claim counts and claim amounts.

    Parameters
    ----------
    n_policies : int
        Number of rows.
    n_postcodes, n_makes, n_models : int
        Numbers of postcodes, of makes, and of models within each make. Their sizes are very
        unequal, so a small portfolio leaves some of them without a policy.
    seed : int, Generator or None
        The same seed and arguments give the same table, under one version of NumPy.
    frequency, severity : float
        The yearly claim frequency and the mean claim size of the base policy: a driver aged 45,
        with basic cover, in an 80 kW diesel car.
    postcode_lambda, make_lambda, model_lambda : float
        The variance λ of each factor's relativities for frequency, which are gamma distributed.
        Zero removes that factor's effect.
    severity_lambda : float
        The dispersion λ of the postcodes' relativities for claim size. They have an inverse gamma
        distribution, with variance λ / (1 − λ). Zero removes the effect.
    severity_scale : float
        The dispersion φ, which is the squared coefficient of variation of one claim's size.

    Returns
    -------
    DataFrame
        One row for each policy. Columns of labels are categorical.

        - ``policy``: 1, 2, 3, ...
        - ``years``: exposure, in (0, 1].
        - ``age``: the driver's, 18 to 90.
        - ``fuel``: ``"diesel"``, ``"electric"`` or ``"petrol"``.
        - ``cover``: ``"basic"``, ``"full"`` or ``"partial"``.
        - ``power``: of the engine, in kW.
        - ``make``, ``model``: such as ``"make03"`` and ``"model07"``. Makes reuse the same model
          labels, so a vehicle is identified by ``make:model``.
        - ``postcode``: strings of digits, such as ``"01001"``.
        - ``nclaims``, ``amount``: the number of claims and their total cost.

    Notes
    -----
    Counts are Poisson with mean ``years * frequency * exp(η)`` times the effects of postcode, make
    and make:model. Claim sizes are gamma with mean ``severity * exp(η)`` times a second effect of
    postcode. All effects are independent with mean 1. The coefficients of η are:

    | Column               | Frequency | Severity |
    |----------------------|-----------|----------|
    | ``log(age / 45)``    | -0.6      | 0        |
    | ``log(power / 80)``  | 0.3       | 0.4      |
    | ``fuel[T.electric]`` | -0.1      | 0.2      |
    | ``fuel[T.petrol]``   | -0.15     | -0.05    |
    | ``cover[T.full]``    | 0.25      | 0.3      |
    | ``cover[T.partial]`` | 0.1       | 0.1      |

    Examples
    --------
    >>> simulate_motor(1000, n_postcodes=50).shape
    (1000, 11)
    """
    _check_counts(
        n_policies=n_policies, n_postcodes=n_postcodes, n_makes=n_makes, n_models=n_models
    )
    _check_numbers(frequency=frequency, severity=severity, severity_scale=severity_scale)
    _check_numbers(
        allow_zero=True,
        postcode_lambda=postcode_lambda,
        make_lambda=make_lambda,
        model_lambda=model_lambda,
        severity_lambda=severity_lambda,
    )
    rng = np.random.default_rng(seed)
    fuel_share, fuel_frequency, fuel_severity = np.array(list(_FUELS.values())).T
    cover_share, cover_frequency, cover_severity = np.array(list(_COVERS.values())).T
    sizes = {
        "fuel": fuel_share,
        "cover": cover_share,
        "make": 1 / np.arange(1, n_makes + 1),
        "model": 1 / np.arange(1, n_models + 1),
        "postcode": rng.lognormal(0, 1.4, n_postcodes),
    }
    labels = {
        "fuel": list(_FUELS),
        "cover": list(_COVERS),
        "make": _labels("make", 1, n_makes, digits=2),
        "model": _labels("model", 1, n_models, digits=2),
        "postcode": _labels("", 1001, n_postcodes, digits=5),
    }
    vehicle_power = rng.lognormal(np.log(80), 0.3, (n_makes, n_models))
    postcode_effect = _gamma_effects(rng, postcode_lambda, n_postcodes)
    make_effect = _gamma_effects(rng, make_lambda, (n_makes, 1))
    vehicle_effect = make_effect * _gamma_effects(rng, model_lambda, (n_makes, n_models))
    size_effect = np.ones(n_postcodes)
    if severity_lambda > 0:
        size_effect /= rng.gamma(1 / severity_lambda + 1, severity_lambda, n_postcodes)

    def draw(n: int) -> dict[str, Floats | Ints]:
        codes = {name: _draw_codes(rng, size, n) for name, size in sizes.items()}
        fuel = codes["fuel"]
        cover = codes["cover"]
        postcode = codes["postcode"]
        vehicle = codes["make"], codes["model"]
        # Seven policies in ten run for the whole year.
        years = np.minimum(np.ceil(365 * (1 - rng.random(n)) / 0.3) / 365, 1)
        age = np.rint(18 + 72 * rng.beta(2, 3, n))
        power = np.rint(vehicle_power[vehicle] * rng.lognormal(0, 0.15, n))

        rate = frequency * (age / 45) ** -0.6 * (power / 80) ** 0.3
        rate *= np.exp(fuel_frequency[fuel] + cover_frequency[cover])
        nclaims = rng.poisson(years * rate * postcode_effect[postcode] * vehicle_effect[vehicle])
        size = severity * (power / 80) ** 0.4 * size_effect[postcode]
        size *= np.exp(fuel_severity[fuel] + cover_severity[cover])
        return {
            "years": years,
            "age": age.astype(np.int32),
            "power": power.astype(np.int32),
            **codes,
            "nclaims": nclaims.astype(np.int32),
            # A sum of gamma claims is gamma, and a shape of zero gives exactly zero.
            "amount": rng.gamma(nclaims / severity_scale, size * severity_scale),
        }

    columns = {"policy": np.arange(1, n_policies + 1)}
    for start in range(0, n_policies, _BLOCK):
        for name, values in draw(min(_BLOCK, n_policies - start)).items():
            if start == 0:
                columns[name] = np.empty(n_policies, values.dtype)
            columns[name][start : start + _BLOCK] = values
    for name, categories in labels.items():
        columns[name] = pd.Categorical.from_codes(columns[name], categories)
    order = ["policy", "years", "age", "fuel", "cover", "power", "make", "model", "postcode"]
    return pd.DataFrame({name: columns[name] for name in [*order, "nclaims", "amount"]}, copy=False)


def _draw_codes(rng: np.random.Generator, sizes: Floats, n: int) -> Ints:
    codes = rng.choice(len(sizes), n, p=sizes / sizes.sum())
    return codes.astype(np.min_scalar_type(-len(sizes)))


def _gamma_effects(rng: np.random.Generator, lam: float, shape: int | tuple[int, int]) -> Floats:
    return rng.gamma(1 / lam, lam, shape) if lam > 0 else np.ones(shape)


def _labels(prefix: str, first: int, count: int, digits: int) -> list[str]:
    # One width for all, so that the labels sort as their numbers do.
    digits = max(digits, len(str(first + count - 1)))
    return [f"{prefix}{number:0{digits}}" for number in range(first, first + count)]


def _check_counts(**counts: int) -> None:
    for name, value in counts.items():
        if not isinstance(value, Integral) or value < 1:
            raise ModelError(f"{name} must be a positive integer, not {value!r}.")


def _check_numbers(*, allow_zero: bool = False, **numbers: float) -> None:
    for name, value in numbers.items():
        if not (0 < value < np.inf or (allow_zero and value == 0)):
            wanted = "zero or positive" if allow_zero else "positive"
            raise ModelError(f"{name} must be finite and {wanted}, not {value!r}.")
