"""The benchmarks run, on simulated data."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import clusters, intervals, ordinal, rivals, small_designs, stress


@pytest.mark.slow
def test_the_side_by_side_benchmark(tmp_path):
    command = [sys.executable, "-m", "benchmarks.rivals", "--workloads", "verbagg"]
    command += ["--packages", rivals.LAPLACE, "--plot", str(tmp_path / "times.png")]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "| hglm Laplace ML | 0.000 |" in done.stdout
    assert (tmp_path / "times.png").stat().st_size > 1000


def test_a_rival_out_of_time_gives_a_lower_bound():
    ours = {rivals.DEFAULT: {"seconds": 3.0}, rivals.LAPLACE: {"seconds": 2.0, "llf": 0.0}}
    stopped = {"note": "over 50", "limit": 50}
    finished = {"belgian": ours | {"glmm": {"seconds": 6.0}, "lme4": stopped}}
    assert "workloads: 2.0 for hglm default, and 3.0 for hglm Laplace" in rivals.report(finished)
    text = rivals.report(finished | {"french": ours | {"glmm": stopped}})
    assert "| Fastest rival / hglm default | 2.0 | over 16.6 |" in text
    assert "| Fastest rival / hglm Laplace ML | 3.0 | over 25.0 |" in text
    assert "workloads: over 5.7 for hglm default, and over 8.6 for hglm Laplace ML." in text


@pytest.mark.parametrize("name", ["Oats", "Poisson, 6 levels"])
def test_the_study_of_small_designs(name):
    _, normal, default, _ = small_designs.study(0, 10, name)
    assert float(default[:-1]) <= float(normal[:-1]) < 60


def test_the_study_of_clusters():
    _, _, model, robust, *_ = clusters.study(0, 15, ("gaussian", 30))
    assert float(robust[:-1]) < float(model[:-1])


def test_the_study_of_ordinal_responses():
    """With 6,000 rows the estimates are near the truth from which the study draws."""
    variance_error, slope_error, *covered = ordinal.one_set(0, 300, 20)
    assert abs(variance_error) < 0.25
    assert abs(slope_error) < 0.1
    assert covered[-1] == pytest.approx(0.95, abs=0.04)


def test_the_study_of_intervals():
    case = "gaussian", 5, "small"
    averaged, known = (intervals.study(0, 8, case, intervals=x) for x in ("auto", "plug-in"))
    assert (averaged >= known).all()
    assert known[0] < 0.9 < averaged[0]


# The later seeds have a second maximum, an exponential tail, or a likelihood that is not concave.
@pytest.mark.parametrize("seed", [*range(40), 284, 432, 1827, 1858, 1403, 1688])
def test_a_slice_of_the_stress_test(seed):
    outcome = stress.run(seed, check=not 8 <= seed < 40)
    assert outcome.status == "converged"
    assert not outcome.gap > stress.TOLERANCE
