"""Other packages' results on public data too large, or not ours, to keep in the repository.

The cases, their data and their checking script live in ../shared, beside the checkout.
"""

import json
import runpy
from pathlib import Path

import pytest

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"
NOT_SUPPORTED = {
    "wafers_dispersion_ML": "a formula for the dispersion",
    "owls_negative_binomial": "the negative binomial family",
    "motorcycle_tweedie": "an estimated Tweedie power",
    "cbpp_quadrature": "adaptive quadrature",
}

if not (REFERENCE / "check.py").exists():
    pytest.skip("the reference cases are not in ../shared/reference", allow_module_level=True)

CASES = json.loads((REFERENCE / "cases.json").read_text())
faults = runpy.run_path(str(REFERENCE / "check.py"))["faults"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
@pytest.mark.filterwarnings("ignore::hglm.errors.HGLMWarning")
def test_reference_case(case):
    if case["id"] in NOT_SUPPORTED:
        pytest.skip(f"needs {NOT_SUPPORTED[case['id']]}")
    assert faults(case) == []
