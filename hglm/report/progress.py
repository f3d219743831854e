"""Progress of a fit, on standard error."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[int, float, float], None]

# On a terminal, a fit that has run this long shows its progress unasked.
_PATIENCE = 2.0


@contextmanager
def progress(verbose: bool | None, first: str, criterion: str = "") -> Iterator[Report | None]:
    """Give the solver's callback: a line for each iteration, one live line, or nothing."""
    began = time.perf_counter()
    stream = sys.stderr

    def describe(iteration: int, value: float, decrement: float) -> str:
        distance = max(decrement, 0.0) ** 0.5
        return f"iteration {iteration}: {criterion} {value:.4f}, {distance:.1e} s.e. to go"

    def clocked(status: str) -> str:
        return f"hglm {time.perf_counter() - began:6.1f} s  {status}"

    if verbose:
        print(clocked(first), file=stream, flush=True)
        yield lambda *state: print(clocked(describe(*state)), file=stream, flush=True)
    elif verbose is None and stream is not None and stream.isatty():
        status = [first]
        done = threading.Event()

        def draw() -> None:
            if done.wait(_PATIENCE):
                return
            while not done.is_set():
                print(f"\r{clocked(status[-1]):79.79}", end="", file=stream, flush=True)
                done.wait(0.2)
            print(f"\r{'':79}\r", end="", file=stream, flush=True)

        drawer = threading.Thread(target=draw, daemon=True)
        drawer.start()
        try:
            yield lambda *state: status.append(describe(*state))
        finally:
            done.set()
            drawer.join()
    else:
        yield None


def counting(total: int, title: str, verbose: bool | None) -> Iterator[int]:
    """Count from zero, behind a progress bar if that is asked for or this is a terminal."""
    stream = sys.stderr
    began = time.perf_counter()
    drawn = -1
    shown = verbose or (verbose is None and stream is not None and stream.isatty())
    for done in range(total + 1):
        if shown and (percent := 100 * done // total) != drawn:
            left = (time.perf_counter() - began) * (total - done) / max(done, 1)
            bar = (
                f"\r{title} [{'#' * (percent * 30 // 100):30}] {done}/{total}, {left:.0f} s left  "
            )
            print(bar, end="\n" * (done == total), file=stream, flush=True)
            drawn = percent
        if done < total:
            yield done
