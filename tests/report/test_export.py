"""Every export, read back."""

import json
import re
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm
from hglm import credibility, errors

LABELS = ["=1+1", "<b>&", "a_b%$#", "x|y\\", "01001", "@é", "-z", "$x^$"]
DATA = portfolio().assign(h=lambda d: np.array(LABELS)[d["h"]])


@pytest.fixture(scope="module")
def fit():
    return hglm.fit("y ~ x + f + (1 | h)", DATA, **options("poisson"))


def exported(result, path):
    result.export(path)
    return path.read_text(encoding="utf-8")


def test_xlsx_reads_back(fit, tmp_path):
    fit.export(tmp_path / "fit.xlsx")
    book = openpyxl.load_workbook(tmp_path / "fit.xlsx")
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    back = pd.read_excel(tmp_path / "fit.xlsx", "Effects of h", index_col=0, engine="openpyxl")
    assert list(back.index) == sorted(LABELS)
    assert_allclose(back, fit.random_effects["h"])


def test_csv_reads_back(fit, tmp_path):
    fit.export(tmp_path / "fit.csv")
    back = pd.read_csv(tmp_path / "fit.csv", dtype=str).query(
        "table == 'Effects of h' and column == 'z'"
    )
    assert not back["row"].str.match("[=+@-]").any()
    assert back["row"].str.removeprefix("'").tolist() == sorted(LABELS)
    assert_allclose(back["value"].astype(float), fit.random_effects["h"]["z"])


def test_json_reads_back(fit, tmp_path):
    back = json.loads(exported(fit, tmp_path / "fit.json"))
    assert back["facts"]["Log-likelihood"] == fit.llf
    assert [row[1] for row in back["tables"]["Fixed effects"]["rows"]] == fit.params.tolist()


def test_html_reads_back(fit, tmp_path):
    page, texts, tags = exported(fit, tmp_path / "fit.html"), [], []
    parser = HTMLParser()
    parser.handle_data, parser.handle_starttag = texts.append, lambda *tag: tags.append(tag)
    parser.feed(page)
    assert {*LABELS, f"{fit.params['x']:.4f}"} <= set(texts)
    assert not {"b", "script", "link"} & {name for name, _ in tags}
    assert [dict(found)["src"][:14] for name, found in tags if name == "img"] == [
        "data:image/png"
    ] * 4  # Three factors, and the lift.
    assert "<table>" in fit._repr_html_()


def test_markdown_and_latex(fit, tmp_path):
    lines = exported(fit, tmp_path / "fit.md").split("## Effects of h")[1].strip().splitlines()[2:]
    cells = [re.sub(r"\\(.)", r"\1", line[2:]).split(" | ") for line in lines]
    assert [row[0] for row in cells] == sorted(LABELS)
    assert_allclose(
        [float(row[1]) for row in cells], fit.random_effects["h"]["estimate"], rtol=1e-4
    )
    tex = exported(fit, tmp_path / "fit.tex")
    estimate = fit.random_effects["h"].loc["a_b%$#", "estimate"]
    assert rf"a\_b\%\$\# & {estimate:.5g} &" in tex
    assert r"\textless{}b\textgreater{}\& &" in tex


def test_a_failed_export_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    (path := tmp_path / "fit.md").write_text("earlier")

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.replace", full_disk)
    with pytest.raises(OSError, match=r"fit\.md"):
        fit.export(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])
    with pytest.raises(errors.ModelError, match="extension"):
        fit.export(tmp_path / "fit.doc")


@pytest.mark.parametrize("suffix", ["html", "xlsx", "csv", "json", "md", "tex"])
def test_other_results_export(fit, suffix, tmp_path):
    linear = credibility.regression("y ~ x + (x | g)", portfolio("gaussian"), weights="w")
    side_by_side = hglm.compare.table({"hglm": fit, "linear": linear})
    assert side_by_side.table.loc[("x", "coef")].tolist() == [fit.params["x"], linear.params["x"]]
    for result in (linear, side_by_side, fit.tariff(), hglm.compare.denominators(fit)):
        result.export(path := tmp_path / f"result.{suffix}")
        assert path.stat().st_size > 300
