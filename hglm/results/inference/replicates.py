"""Working through many simulated responses, in several processes where that pays."""

import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import TypeVar

from hglm._typing import Floats
from hglm.report.progress import counting
from hglm.results.training import Training

R = TypeVar("R")

# Up to this many rows a fit is mostly Python, and keeps only one core busy.
_FEW_ROWS = 20_000
# Seconds of work that repay the start of other processes, judged from the first few replicates.
_WORTH_PROCESSES = 4.0
_TIMED = 5


def replicated(
    fit: Callable[[Floats], R],
    draw: Callable[[], Floats],
    n: int,
    training: Training,
    verbose: bool | None,
) -> list[R]:
    """Fit n draws. They are made here and in order, so the processes change no result."""
    results = _results(fit, draw, n, training)
    return [result for _, result in zip(counting(n, "bootstrap", verbose), results, strict=True)]


def _results(
    fit: Callable[[Floats], R], draw: Callable[[], Floats], n: int, training: Training
) -> Iterator[R]:
    began = time.perf_counter()
    for _ in range(min(n, _TIMED)):
        yield fit(draw())
    rest = range(_TIMED, n)
    seconds = (time.perf_counter() - began) / _TIMED * len(rest)
    cores = training.options.threads if training.problem.n_records <= _FEW_ROWS else 1
    if cores == 1 or seconds < _WORTH_PROCESSES or not find_spec("joblib"):
        yield from (fit(draw()) for _ in rest)
        return
    from joblib import Parallel, delayed

    yield from Parallel(cores, return_as="generator")(delayed(fit)(draw()) for _ in rest)
