"""A few seeds that have every feature between them, and more for CI."""

import pytest

from .draw import choose, draw
from .examine import examine, invariants_for
from .families import FAMILIES
from .features import FEATURES
from .invariants import INVARIANTS
from .limits import NOT_EXPONENTIAL, refuses_fit
from .trial import FAILURES, REFUSED

# None of the first has binomial trials as weights and is checked for them, as the last is.
SEEDS = [*range(250), 421]
# These are the quickest to fit.
COMMON_FAMILIES = ("gaussian", "poisson", "binomial", "gamma", "tweedie")


def covering(contents):
    """Take the seed that has most of what is still missing, until nothing is."""
    missing = set().union(*contents.values())
    chosen = []
    while missing:
        chosen.append(max(contents, key=lambda seed: len(contents[seed] & missing)))
        missing -= contents[chosen[-1]]
    return sorted(chosen)


def takes_minutes(case):
    """Nested quadrature has thousands of nodes a row, and propagation iterates on each solve."""
    nested_quadrature = case.has("quadrature") and case.has("nested")
    return nested_quadrature or (case.has("iterative") and case.has(*NOT_EXPONENTIAL))


CASES = {x.seed: x for x in map(draw, SEEDS) if not (refuses_fit(x) or takes_minutes(x))}
QUICK = covering(
    {seed: set(case.features) for seed, case in CASES.items() if case.has(*COMMON_FAMILIES)}
)
OTHERS = {seed: case for seed, case in CASES.items() if seed not in QUICK}
SLOW = covering(
    {seed: {case.family, *case.features, *invariants_for(case)} for seed, case in OTHERS.items()}
)


@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(k, marks=pytest.mark.slow) for k in SLOW)])
def test_the_invariants_hold(seed):
    case = CASES[seed]
    findings = examine(case, invariants_for(case))
    failures = [str(finding) for finding in findings if finding.kind in (*FAILURES, REFUSED)]
    assert not failures, "\n".join([str(case), *failures])


def test_the_seeds_leave_nothing_out():
    assert {name for seed in QUICK for name in choose(seed)[1]} == set(FEATURES)
    cases = [CASES[seed] for seed in QUICK + SLOW]
    assert {case.family for case in cases} == set(FAMILIES)
    assert {name for case in cases for name in invariants_for(case)} == set(INVARIANTS)
