"""Credibility against the HGLM's mode: no gap for claim counts, an extra φ for claim sizes."""

import hglm

policies = hglm.datasets.simulate_motor(50_000, seed=1)
claims = policies[policies["nclaims"] > 0]
fits = [
    hglm.fit("nclaims ~ fuel + (1 | postcode)", policies, family="poisson", exposure="years"),
    hglm.fit("amount ~ cover + (1 | postcode)", claims, family="gamma", exposure="nclaims"),
    hglm.fit(
        "amount ~ fuel + (1 | postcode)", policies, family="tweedie", power=1.5, exposure="years"
    ),
]
for fit in fits:
    print(hglm.compare.denominators(fit).summary(), end="\n\n")
print(hglm.compare.methods("nclaims ~ fuel + (1 | postcode)", policies, exposure="years").summary())
