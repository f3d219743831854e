"""Entropic credibility for claim sizes: a small book, with last year's market fit as its prior."""

from matplotlib.figure import Figure

import hglm
from hglm.credibility import entropic, merge_classes, prior_from_fit

FORMULA = "amount ~ cover + fuel + young"


def claims(n_policies, seed):
    """Simulate the policies that have a claim."""
    policies = hglm.datasets.simulate_motor(n_policies, seed=seed)
    return policies[policies["nclaims"] > 0].assign(young=lambda d: d["age"] < 30)


last_year = hglm.fit(FORMULA, claims(20_000, seed=1), family="gamma", exposure="nclaims")
classes = merge_classes(
    claims(3_000, seed=2), ["cover", "fuel", "young"], "amount", exposure="nclaims"
)
priors = prior_from_fit(last_year, inflation=4)
fit = entropic(FORMULA, classes, family="gamma", exposure="nclaims", priors=priors)
print(fit.summary())
print(classes.join(fit.premiums()[["glm", "premium", "lower", "upper"]]).round())
fit.plot(Figure(figsize=(7, 4), layout="constrained").subplots()).figure.savefig(
    "entropic.png", dpi=100
)
