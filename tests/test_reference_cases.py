"""Other packages' results on public data too large, or not ours, to keep in the repository.

The cases, their data and their checking script live in ../shared, beside the checkout. Those
that reference/cases.json has too are left to reference/test_cases_from_r.py.
"""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import hglm

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"

if not (REFERENCE / "check.py").exists():
    pytest.skip("the reference cases are not in ../shared/reference", allow_module_level=True)

OWN = json.loads((Path(__file__).parent / "reference" / "cases.json").read_text())
CASES = [case for case in json.loads((REFERENCE / "cases.json").read_text()) if case not in OWN]
faults = runpy.run_path(str(REFERENCE / "check.py"))["faults"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
@pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
def test_reference_case(case):
    assert faults(case) == []


def test_car_on_scottish_lip_cancer_against_spamm():
    data, pairs = (
        pd.read_csv(REFERENCE.parent / "data" / f"scotlip{x}.csv") for x in ("", "_neighbours")
    )
    formula = "cases ~ I(prop_ag / 10) + offset(log(expec)) + (1 | gridcode)"
    fit = hglm.fit(
        formula, data, family="poisson", method="ML", random={"gridcode": hglm.CAR(pairs)}
    )
    found = [*fit.params, fit.lambdas["gridcode"], fit.rho["gridcode"], fit.llf]
    assert found == pytest.approx([0.23948, 0.37854, 0.14391, 0.17405, -161.4907], abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
def test_the_example_of_six_perils_charges_the_current_total(tmp_path, monkeypatch):
    script = Path(__file__).parents[1] / "examples" / "six_perils.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), str(REFERENCE.parent / "data")])
    runpy.run_path(str(script), run_name="__main__")
    policies = pd.read_csv(REFERENCE.parent / "data" / "motor_policies.csv.xz")
    latest = policies.drop_duplicates(["IDpol", "Year"]).query("Year == 2004")
    premiums = hglm.load("motor_tariff.xlsx").predict(latest.drop(columns="DrivGender"))
    assert premiums.sum() == pytest.approx(latest["PremTot"].sum())
    assert premiums.min() >= 150


# Each file, with the tests of it that must pass. A long one is in parts, for the workers to share.
_TARGETS = ["test_claims", "test_thin", "test_curves", "test_small"]
SELECTIONS = [
    *(("targets.py", prefix) for prefix in _TARGETS),
    ("targets.py", f"not ({' or '.join(_TARGETS)})"),
    ("faults.py", "test_"),
    ("goals.py", "test_plan or test_book or test_sql or test_models"),
    ("goals.py", "test_discover"),
    ("seams.py", "test_"),
]


@pytest.mark.parametrize(("file", "selection"), SELECTIONS)
@pytest.mark.slow
def test_targets_on_public_data(file, selection):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-p", "no:xdist"]
    command += [str(REFERENCE / file), "-k", selection]
    environment = os.environ | {"PYTEST_ADDOPTS": ""}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout[-3000:]
