"""Run the sweep on a range of seeds: ``PYTHONPATH=tests python -m sweep FIRST COUNT``."""

import argparse
import multiprocessing
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from .examine import examine_seed
from .invariants import INVARIANTS
from .trial import FAILURES, KINDS, METHOD_REFUSED, REFUSED, STOPPED, WRONGLY_REFUSED


def read_arguments():
    parser = argparse.ArgumentParser(prog="python -m sweep", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of seeds")
    parser.add_argument("-n", "--processes", type=int, default=1)
    parser.add_argument("-v", "--verbose", action="store_true", help="list the known refusals too")
    parser.add_argument("--all", action="store_true", help="try every invariant on every model")
    parser.add_argument("--only", nargs="+", choices=INVARIANTS, metavar="INVARIANT")
    parser.add_argument("--seconds", type=float, default=120, help="of CPU time for one model")
    return parser.parse_args()


def one_thread_each(n_processes):
    # The libraries read these as they load, so the processes must start afresh.
    for library in ("OMP", "OPENBLAS", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(n_processes, multiprocessing.get_context("spawn"))


def cause(finding):
    """Give what a finding is tallied under: a refusal's first words, or else its invariant."""
    is_refusal = finding.kind in (WRONGLY_REFUSED, REFUSED, METHOD_REFUSED)
    return finding.kind, finding.detail[:90] if is_refusal else finding.where


def main():
    arguments = read_arguments()
    seeds = range(arguments.first, arguments.first + arguments.count)
    run = partial(examine_seed, seconds=arguments.seconds, every=arguments.all, only=arguments.only)
    models, causes, seconds = Counter(), Counter(), 0.0
    with one_thread_each(arguments.processes) as pool:
        for description, findings, own_seconds in pool.map(run, seeds):
            seconds += own_seconds
            models.update({finding.kind for finding in findings})
            causes.update({cause(finding) for finding in findings})
            if failures := [
                finding for finding in findings if finding.kind in (*FAILURES, STOPPED)
            ]:
                print(description, *failures, sep="\n    ", flush=True)
    for (kind, what), count in sorted(causes.items()):
        if kind in FAILURES or arguments.verbose:
            print(f"{count:5d} {kind}: {what}")
    print(f"{len(seeds)} models, in {seconds:.0f} s of CPU time:")
    for kind in KINDS:
        print(f"{models[kind]:5d} {kind}")
    return int(any(models[kind] for kind in FAILURES))


if __name__ == "__main__":
    sys.exit(main())
