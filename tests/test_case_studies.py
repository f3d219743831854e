"""The pages whose data are in ../shared show what their code gives today.

To renew them, run `python -m docs.tools.case_studies ../shared/data`, and read their prose again.
"""

import re
from decimal import Decimal

import pandas as pd
import pytest
from PIL import Image

import hglm
from docs.tools import runner
from docs.tools.case_studies import DRAWN, ROOT, STUDIES, blocks_of, cells_of, run_cells

DATA = ROOT.parent / "shared" / "data"
NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
# Beside one in the last digit, for other machines and other versions of the libraries.
TOLERANCE = Decimal("0.002")
MOTOR, FRENCH = STUDIES

needs_data = pytest.mark.skipif(not DATA.exists(), reason="the data are not in ../shared/data")


def agree(shown, found):
    """Whether two texts have the same words, however spaced, and nearly the same numbers."""

    def words(text):
        return re.sub(r"([-=])\1+", r"\1", NUMBER.sub("#", text)).split()

    def numbers(text):
        return [Decimal(number.replace(",", "")) for number in NUMBER.findall(text)]

    return words(shown) == words(found) and all(
        abs(a - b) <= max(Decimal(1).scaleb(a.as_tuple().exponent), TOLERANCE * abs(a))
        for a, b in zip(numbers(shown), numbers(found), strict=True)
    )


@pytest.mark.parametrize(
    ("found", "is_same"),
    [
        ("gini\n+0.00   1,001.5 -----", True),
        ("gini 0.01 1,000.0 --", False),
        ("gini -0.01 1,002.5 --", False),
        ("Gini -0.01 1,000.0 --", False),
        ("gini -0.01 --", False),
    ],
)
def test_only_spacing_and_last_digits_may_differ(found, is_same):
    assert agree("gini -0.01 1,000.0 --", found) == is_same


@pytest.mark.parametrize("page", STUDIES, ids=lambda page: page.stem)
def test_a_page_shows_the_whole_of_its_script(page):
    shown = [block["code"] for block in blocks_of(page.read_text("utf-8"))]
    assert shown == cells_of(STUDIES[page])


def assert_current(page):
    blocks = blocks_of(page.read_text("utf-8"))
    for block, result in zip(blocks, run_cells(STUDIES[page], DATA), strict=True):
        assert agree(block["output"] or "", result.text), f"{page.name} should show\n{result.text}"
        assert bool(block["picture"]) == bool(result.picture)
        if block["picture"]:
            with Image.open(page.parent / block["picture"]) as picture:
                assert agree(picture.info[DRAWN], result.drawn), f"{block['picture']} has changed"


@pytest.mark.slow
@needs_data
def test_the_motor_book_is_current_and_its_workbook_earns_the_same_income(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_current(MOTOR)
    policies = pd.read_csv(DATA / "motor_policies.csv.xz").drop_duplicates(["IDpol", "Year"])
    renewals = policies.query("Year == 2004").drop(columns="DrivGender")
    covers = {"TPL": "PremTPLM + PremTPLV", "Damage": "PremDamAll"}
    covers |= {name: f"Prem{name}" for name in ("Windscreen", "Theft", "Fire")}
    current = pd.DataFrame({f"premium_{name}": renewals.eval(x) for name, x in covers.items()})
    premiums = hglm.load("motor_tariff.xlsx").predict(renewals.join(current))
    assert premiums.sum() == pytest.approx(current.sum().sum())
    assert premiums.min() >= 100 - 1e-9


@pytest.mark.slow
@needs_data
def test_the_french_benchmark_is_current(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_current(FRENCH)


@pytest.mark.slow
@needs_data
def test_the_lapses_at_renewal_are_current(monkeypatch):
    monkeypatch.chdir(DATA)
    (block,) = blocks_of((ROOT / "docs" / "survival.md").read_text("utf-8"))
    outcome = runner.run(block["code"], {}, "survival.md")
    assert agree(block["output"], outcome.text), outcome.text
