"""Smoothing driver age with a random walk, in place of age bands."""

from matplotlib.figure import Figure

import hglm

policies = hglm.datasets.simulate_motor(100_000, seed=1)
fit = hglm.fit(
    "nclaims ~ fuel + cover + (1 | age) + (1 | postcode)",
    policies,
    family="poisson",
    exposure="years",
    random={"age": hglm.RandomWalk(order=2)},
)
print(fit.summary())

curve = fit.random_effects["age"]
totals = (
    policies.assign(expected=fit.predict(policies)).groupby("age")[["nclaims", "expected"]].sum()
)
raw = totals["nclaims"] / totals["expected"] * curve["relativity"]

ax = Figure(figsize=(7, 4), layout="constrained").subplots()
ax.plot(raw.index, raw, ".", color="0.5", label="Each age by itself")
ax.plot(curve.index, curve["relativity"], label="Random walk of order 2")
ax.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.2, label="95% interval")
ax.set(xlabel="Driver's age", ylabel="Relativity")
ax.legend(frameon=False)
ax.figure.savefig("driver_age.png", dpi=100)
