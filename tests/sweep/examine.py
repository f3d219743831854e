"""Fit one case, and try the invariants on it."""

import signal
import tempfile
import time
import warnings

from .case import stream
from .draw import draw
from .features import FEATURES
from .invariants import INVARIANTS
from .trial import STOPPED, UNCONVERGED, Finding, Trial, is_sound


def invariants_for(case, every=False):
    """Name the invariants that apply to a case; of the costly ones, only its seed's share."""
    cost = max((FEATURES[name].cost for name in case.features), default=1)

    def is_drawn(name, share):
        return share == 1 or stream(case.seed, f"try {name}").random() < share / cost

    return [
        name
        for name, invariant in INVARIANTS.items()
        if invariant.applies_to(case) and (every or is_drawn(name, invariant.share))
    ]


def examine(case, names):
    """Give what the fit and the named invariants find."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial = Trial(case, folder)
        with trial.step("fit"):
            trial.fit, trial.warned = case.fit()
        if trial.fit is None:
            return trial.findings
        if not is_sound(trial.warned):
            trial.findings.append(Finding(UNCONVERGED, "fit", ""))
            names = [name for name in names if INVARIANTS[name].even_if_unsound]
        for name in names:
            with trial.step(name):
                INVARIANTS[name].check(trial)
    return trial.findings


class OutOfTime(BaseException):
    """No `Exception`, so that no step takes it for a crash."""


def stop(*_):
    raise OutOfTime


def examine_seed(seed, seconds, every=False, only=None):
    """Give a seed's model in words, its findings, and the CPU seconds that they took."""
    start = time.process_time()
    case = draw(seed)
    names = invariants_for(case, every or bool(only))
    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        findings = examine(case, [name for name in names if not only or name in only])
    except OutOfTime:
        findings = [Finding(STOPPED, "the model", "")]
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return str(case), findings, time.process_time() - start
