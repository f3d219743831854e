"""Fit a Poisson-gamma model to the large claims of a Swiss motor liability portfolio.

Two levels of B have no large claim, so a plain GLM prices them at zero. With gamma random effects
each level is drawn towards the portfolio's mean, the more so the less exposure it has.
"""

import hglm
from hglm.datasets import swiss_large_claims

cells = swiss_large_claims()
fit = hglm.fit("claims ~ (1 | A) + (1 | B)", cells, family="poisson", exposure="exposure")
print(fit.summary())
