"""Response distributions, links and distributions of effects, and their names."""

import difflib
import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any

from hglm.errors import ModelError
from hglm.families.base import Family, Overdispersed
from hglm.families.beta_prime import BetaPrime
from hglm.families.binomial import Binomial
from hglm.families.effects import Beta, Distribution, Multiplicative, Normal
from hglm.families.latent import LATENT_LINKS
from hglm.families.links import LINKS, Link
from hglm.families.negative_binomial import LinearNegativeBinomial, NegativeBinomial
from hglm.families.ordinal import Ordinal
from hglm.families.power import Gamma, Gaussian, InverseGaussian, Poisson, Tweedie
from hglm.families.proportions import BetaBinomial, BetaResponse
from hglm.families.quasi import OwnVariance, Quasi, QuasiBinomial, QuasiPoisson
from hglm.families.student import StudentT
from hglm.families.truncated import (
    TruncatedLinearNegativeBinomial,
    TruncatedNegativeBinomial,
    TruncatedPoisson,
)

__all__ = [
    "Beta",
    "Distribution",
    "Family",
    "Multiplicative",
    "Normal",
    "choose",
    "make_effects",
    "make_family",
    "nearest",
    "with_parameter",
]

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Poisson,
        Binomial,
        Gamma,
        BetaPrime,
        Tweedie,
        NegativeBinomial,
        InverseGaussian,
        QuasiPoisson,
        QuasiBinomial,
        LinearNegativeBinomial,
        BetaResponse,
        BetaBinomial,
        StudentT,
        TruncatedPoisson,
        TruncatedNegativeBinomial,
        TruncatedLinearNegativeBinomial,
        Ordinal,
    )
}
_EFFECTS: dict[str, Distribution] = {
    effects.name: effects
    for effects in (Normal(), Multiplicative(1.0), Multiplicative(2.0), Beta())
}

# What R, glmmTMB and others call the same thing, without dots, spaces or underscores.
_OTHER_NAMES = {
    **dict.fromkeys(
        ("nbinom2", "nbinom", "negbin", "negbinomial", "nb", "nb2"), "negative_binomial"
    ),
    **dict.fromkeys(("nbinom1", "nb1"), "negative_binomial_1"),
    **dict.fromkeys(("t", "tfamily", "student"), "student_t"),
    "betafamily": "beta",
    "truncatednbinom1": "truncated_negative_binomial_1",
    "truncatednbinom2": "truncated_negative_binomial",
    "normal": "gaussian",
    "bernoulli": "binomial",
    **dict.fromkeys(("cumulative", "ocat"), "ordinal"),
}
_NEAREST_MODEL = {
    "lognormal": "Use 'gaussian' with log(y) as the response.",
    "quasi": "Give hglm.Quasi, with your variance function.",
}


def nearest(name: str, names: Collection[str]) -> str | None:
    """Find the one of `names` that `name` could be a slip of the keyboard for."""
    # A different first letter or length makes another word: sin is not min, nor wage age.
    alike = [x for x in names if x[:1] == name[:1] and abs(len(x) - len(name)) <= 2]
    close = difflib.get_close_matches(name, alike, n=1, cutoff=0.8)
    swapped_or_doubled = (x for x in alike if set(x) == set(name))
    return close[0] if close else next(swapped_or_doubled, None)


def choose(what: str, name: Any, names: Collection[str]) -> str:
    """Match a name to one of `names`, whatever its letter case, or explain the choices."""
    known = {_plain(choice): choice for choice in names}
    if isinstance(name, str) and name in names:
        return name
    if (key := _plain(name)) in known:
        return known[key]
    near = nearest(key, known)
    hint = f" Did you mean {known[near]!r}?" if near else ""
    choices = ", ".join(map(repr, names)) or "none"
    raise ModelError(f"Unknown {what} {name!r}.{hint} The choices are {choices}.")


def make_family(family: Any, link: Any = None, power: float | None = None) -> Family:
    """Build a family from a name, a `Quasi` or a statsmodels family object."""
    if isinstance(family, Family):
        return family
    alpha = getattr(family, "alpha", None)
    if not isinstance(family, str | Quasi):
        family, link, power = _from_statsmodels(family, link, power)
    kind = OwnVariance if isinstance(family, Quasi) else FAMILIES[_family_name(family)]
    links: Mapping[str, Link] = LATENT_LINKS if kind.has_cuts else LINKS
    chosen = links[choose("link", kind.default_link if link is None else _link_name(link), links)]
    proportions = issubclass(kind, Binomial | Gaussian | StudentT | OwnVariance | Ordinal)
    if chosen.name in ("logit", "probit", "cloglog") and not proportions:
        raise ModelError(f"The {chosen.name} link is for proportions, not the {kind.name} family.")
    if kind is Tweedie:
        estimated = Tweedie(chosen, 1.5, free=True)
        return estimated if power is None else with_parameter(estimated, power)
    if power is not None:
        raise ModelError(f"power= belongs to the tweedie family, not to {kind.name}.")
    if chosen.name != "log" and (kind.truncated or kind in (BetaPrime, LinearNegativeBinomial)):
        raise ModelError(f"The {kind.name} family takes only the log link.")
    if kind is NegativeBinomial:
        unknown = NegativeBinomial(chosen, free=True)
        return unknown if alpha is None else with_parameter(unknown, alpha)
    if isinstance(family, Quasi):
        return OwnVariance(chosen, family.variance)
    return kind(chosen, free=issubclass(kind, Overdispersed | BetaPrime | StudentT))


def with_parameter(family: Family, value: Any) -> Family:
    """Hold the Tweedie power, or the negative binomial's α, at a value."""
    number = float(value) if isinstance(value, numbers.Real) else float("nan")
    if isinstance(family, NegativeBinomial):
        if not 0 <= number < float("inf"):
            raise ModelError(f"The negative binomial's alpha must be zero or more, not {value!r}.")
        return NegativeBinomial(family.link, number)
    if not 1 < number < 2:
        raise ModelError(
            f"The tweedie family needs a power between 1 and 2, not {value!r}. For powers 1, 2 "
            "and 3 use the poisson, gamma and inverse_gaussian families."
        )
    return Tweedie(family.link, number)


def make_effects(name: Any, family: Family) -> Distribution:
    """Build the distribution of a scalar term from its name."""
    if isinstance(name, str):
        name = "normal" if _plain(name) == "gaussian" else name.replace(".", "_")
    name = choose("distribution of effects", name, ["conjugate", *_EFFECTS, "tweedie"])
    if name == "conjugate":
        return family.default_effects or Normal()
    if name != "tweedie":
        return _EFFECTS[name]
    if not isinstance(plain := family.plain, Tweedie):
        raise ModelError("Tweedie effects take their power from the family, which is not tweedie.")
    return Multiplicative(plain.power)


def _family_name(name: str) -> str:
    """Read our name of a family, or R's."""
    bare, _, arguments = name.partition("(")
    key = _plain(bare.replace(".", ""))
    if arguments.strip(") "):
        raise ModelError(f"Unknown family {name!r}. Give its name alone, and any link as link=.")
    if key in _NEAREST_MODEL:
        raise ModelError(f"Unknown family {name!r}. {_NEAREST_MODEL[key]}")
    known = {_plain(ours): ours for ours in FAMILIES} | _OTHER_NAMES
    return known.get(key) or choose("family", name, FAMILIES)


def _plain(name: Any) -> str:
    return re.sub(r"[ _-]", "", str(name).lower())


def _link_name(link: Any) -> str:
    if isinstance(link, str):
        return link
    name = type(link).__name__.lower()
    if name == "power":
        return {1: "identity", 0.5: "sqrt", -1: "inverse"}.get(link.power, f"power {link.power}")
    return "inverse" if name in ("inversepower", "inverse_power") else name


def _from_statsmodels(family: Any, link: Any, power: float | None) -> tuple[str, Any, float | None]:
    if isinstance(family, type) and family.__module__.startswith("statsmodels"):
        family = family()
    if not type(family).__module__.startswith("statsmodels.genmod.families"):
        raise ModelError(f"family= takes a name or a statsmodels family, not {family!r}.")
    own = getattr(family, "var_power", None)
    if power is not None and own is not None and power != own:
        raise ModelError(f"power={power} contradicts the family's var_power={own}.")
    return type(family).__name__, link or family.link, power if own is None else own
