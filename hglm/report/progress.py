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
    """Give the solver's callback, which shows each iteration as `status_line` does."""
    with status_line(verbose, first) as show:

        def report(iteration: int, value: float, decrement: float) -> None:
            distance = max(decrement, 0.0) ** 0.5
            show(f"iteration {iteration}: {criterion} {value:.4f}, {distance:.1e} s.e. to go")

        yield None if show is _show_nothing else report


@contextmanager
def status_line(verbose: bool | None, first: str) -> Iterator[Callable[[str], None]]:
    """Give a function that shows a status: each on a line, all on one live line, or none."""
    began = time.perf_counter()
    stream = sys.stderr

    def clocked(status: str) -> str:
        return f"hglm {time.perf_counter() - began:6.1f} s  {status}"

    if verbose:
        print(clocked(first), file=stream, flush=True)
        yield lambda status: print(clocked(status), file=stream, flush=True)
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
            yield status.append
        finally:
            done.set()
            drawer.join()
    else:
        yield _show_nothing


def _show_nothing(status: str) -> None:
    pass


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
