"""The choice between the compiled loops and their twins in NumPy."""

import os
import subprocess
import sys

import pytest

from hglm.linalg import compiled


def account(monkeypatch, cached):
    monkeypatch.setattr(compiled, "is_cached", lambda source: cached)
    return compiled.Account()


@pytest.mark.parametrize(
    ("cached", "loss", "pays"),
    [(True, 0.02, False), (True, 0.03, True), (False, 0.14, False), (False, 0.16, True)],
)
def test_the_steps_ahead_must_repay_loading_or_compiling(monkeypatch, cached, loss, pays):
    assert account(monkeypatch, cached).pays(loss) is pays


def test_losses_add_up_and_the_kernels_then_stay(monkeypatch):
    own = account(monkeypatch, True)
    own.charge(0.2)
    assert not own.pays(0.01)
    own.charge(0.2)
    assert own.pays(0.01)
    assert own.pays(0.001)


def test_small_steps_never_change_their_loops(monkeypatch):
    own = account(monkeypatch, True)
    own.settle()
    assert own.pays(1e-4)
    assert not own.pays(1e-5)


@pytest.mark.parametrize(
    "place", ["source/__pycache__", "chosen/source_1a", ".cache/numba/source_1"]
)
def test_a_cache_counts_if_it_is_newer_than_its_source(tmp_path, monkeypatch, place):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen") if "chosen" in place else "")
    source, index = tmp_path / "source" / "loops.py", tmp_path / place / "loops.add-9.py311.nbi"
    for path in (source, index):
        assert not compiled.is_cached(source)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    assert compiled.is_cached(source)
    os.utime(index, (0, 0))
    assert not compiled.is_cached(source)


def test_the_readme_fit_imports_nothing_heavy():
    program = """
import sys, hglm
formula = "nclaims ~ fuel + s(age) + (1 | make/model) + (1 | postcode)"
hglm.fit(formula, hglm.datasets.simulate_motor(50_000, seed=1), family="poisson", exposure="years")
heavy = "numba statsmodels matplotlib scipy.stats scipy.optimize scipy.interpolate".split()
print([name for name in heavy if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr
