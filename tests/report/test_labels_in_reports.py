"""Numbers stay whole and labels stay text, in every form of a report."""

import csv
import io
import shutil
import subprocess
import zipfile

import numpy as np
import pytest

import hglm

LABELS = [
    "=1+1",
    "<b>",
    "_x0041_",
    "≥ 65",
    "αβΩς",
    "Łódź ą ș «ð»",
    "東京 Москва",
    "€5 ±2° m²",
    "a,\x01b",
]


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(108_595, 900, 90), "f": LABELS * 10, "=x": rng.normal(size=90)}
    return hglm.fit("y ~ f + `=x`", data)


def test_a_summary_as_csv(fit):
    for text in (fit.summary().as_csv(), fit.summary().tables[1].as_csv()):
        lines = {line[0]: line[1:] for line in csv.reader(io.StringIO(text)) if line}
        assert len(lines["Intercept"]) == 6
        assert float(lines["Intercept"][0]) == fit.params["Intercept"]
        assert float(lines["'=x"][0]) == fit.params["=x"]


def test_one_table_as_html():
    fit = hglm.fit("y ~ 0 + f", {"y": [1, 2, 3, 5], "f": ["<b>", "a"] * 2})
    table = fit.summary().tables[1]
    for text in (table.as_html(), table._repr_html_()):
        assert "f[&lt;b&gt;]" in text
        assert "<b>" not in text


def test_excel_is_not_given_one_of_its_escapes(fit, tmp_path):
    fit.export(tmp_path / "fit.xlsx")
    with zipfile.ZipFile(tmp_path / "fit.xlsx") as book:
        content = b"".join(map(book.read, book.namelist()))
    assert content.count(b"_x0041_") == content.count(b"_x005F_x0041_") > 0


def test_signs_and_greek_in_latex(fit):
    assert r"\ensuremath{\geq} 65" in fit.summary().as_latex()
    assert r"\ensuremath{\beta}\ensuremath{\Omega}" in fit.summary().as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(fit, tmp_path):
    fit.export(tmp_path / "fit.tex")
    tables = "\n".join(table.as_latex_tabular() for table in fit.summary().tables)
    start = r"\documentclass{article}\usepackage{longtable}\begin{document}\input{fit}"
    (tmp_path / "main.tex").write_text(start + tables + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "main.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1000:]
