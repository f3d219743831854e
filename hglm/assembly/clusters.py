"""That the clusters suit a model, and whether they are enough for its robust errors."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hglm._typing import Ints
from hglm.errors import ApproximationWarning, DataError, ModelError, warn
from hglm.formula import DesignSpec
from hglm.formula.labels import listed
from hglm.plan import thresholds
from hglm.solver import Data, Problem, Solution
from hglm.terms.prior import StructuredPrior


def check_clusters(problem: Problem, labels: Sequence[str], name: str) -> None:
    """Refuse a single cluster, and a term that ties the rows of different clusters together."""
    if problem.n_clusters < 2:
        raise DataError(f"Every row has the same {name!r}, and robust errors need many clusters.")
    for k, (prior, label) in enumerate(zip(problem.priors, labels, strict=True)):
        left, right = prior.couplings
        links = sparse.csr_array((np.ones(len(left)), (left, right)), (prior.size, prior.size))
        sets = connected_components(links, directed=False)[1]
        least, greatest = problem.parts.reduce(partial(_cluster_ranges, k, sets), np.maximum)
        if (greatest > -least).any():
            cause = "some of its levels have rows in several clusters"
            if isinstance(prior, StructuredPrior):
                cause = "its effects are correlated between clusters"
            raise ModelError(
                f"The term {label!r} is not nested in the clusters of {name!r}: {cause}. "
                "Cluster by something coarser, or make the term a fixed factor or a smooth."
            )


def _cluster_ranges(term: int, sets: Ints, data: Data) -> Ints:
    """Give minus the least and the greatest cluster code in each set of linked effects."""
    assert data.clusters is not None
    ranges = np.full((2, sets.max() + 1), -np.iinfo(np.int32).max)
    for slot in data.slots[term]:
        rows = slice(None) if slot.values is None else slot.values != 0
        own = sets[slot.start + slot.codes[rows]]
        np.maximum.at(ranges[0], own, -data.clusters[rows])
        np.maximum.at(ranges[1], own, data.clusters[rows])
    return ranges


def warn_of_few_clusters(solution: Solution, spec: DesignSpec) -> None:
    """Warn where the clusters are few: in all, or in what they say of some coefficients."""
    if (effective := solution.effective_clusters) is None:
        return
    if solution.n_clusters < thresholds.FEW_CLUSTERS:
        warn(
            f"There are only {solution.n_clusters} clusters. With fewer than "
            f"{thresholds.FEW_CLUSTERS}, robust errors tend to be too small, and tests reject too "
            "often. Random slopes with ddf='satterthwaite' are safer.",
            ApproximationWarning,
        )
    limit = min(thresholds.FEW_EFFECTIVE_CLUSTERS, solution.n_clusters / 3)
    if (few := (effective < limit) & ~solution.separated).any():
        names = list(spec.fixed.names)
        names += [f"{x.role}: {name}" for x in spec.predictors[1:] for name in x.fixed.names]
        warn(
            f"These coefficients rest on few of the clusters, in effect on as few as "
            f"{effective[few].min():.0f}: {listed(np.array(names)[few])}. Their robust errors may "
            "be far too small. Merge the levels that only a few clusters have.",
            ApproximationWarning,
        )
