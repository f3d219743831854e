"""The command line gives the fit that the library does."""

import io
import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulate import options, portfolio

import hglm
from hglm.cli import main

DATA, FORMULA = portfolio(), "y ~ x + f + (1 | g)"
FIT = ["fit", "data.csv", FORMULA, "--family", "poisson", "--weights", "w"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.rename(columns=str.upper).to_csv("data.csv", sep=";", decimal=",", index=False)
    return tmp_path


def test_fit_then_predict(capsys, folder):
    extra = ["--random", "g=normal", "--fixed", "g=0.3", "--save", "m.json", "--export", "r.json"]
    assert main([*FIT, *extra]) == 0
    assert "Hierarchical GLM" in capsys.readouterr().out
    expected = hglm.fit(FORMULA, DATA, random="normal", fixed={"g": 0.3}, **options("poisson"))
    assert_allclose(
        json.loads((folder / "r.json").read_text())["facts"]["Log-likelihood"], expected.llf
    )
    assert main(["predict", "m.json", "data.csv"]) == 0
    written = pd.read_csv(io.StringIO(capsys.readouterr().out), sep=";", decimal=",")
    assert_allclose(written["prediction"], expected.predict(DATA))


def test_compare_prints_the_librarys_summary(capsys):
    assert main(["compare", *FIT[1:]]) == 0
    expected = hglm.compare.methods(FORMULA, DATA, weights="w")
    assert capsys.readouterr().out.strip() == str(expected.summary()).strip()


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["fit", "absent.csv", FORMULA], 1, "error: absent.csv: No such file"),
        (["fit", "data.csv", "y ~ xx"], 1, "Did you mean 'X'"),
        ([*FIT, "--export", "r.doc"], 1, " .html"),
        ([*FIT, "--text", "ff"], 1, "names no column"),
        ([*FIT, "--decimal", ".", "--header", "999"], 1, "Row 999"),
        ([*FIT, "--export", "data.csv"], 1, "would lose"),
        (["predict", "data.csv", "m.json"], 1, "not a saved model"),
        ([*FIT, "--maxiter", "0"], 3, "warning: The fit did not converge"),
    ],
)
def test_failures_take_one_line(arguments, code, message, capsys):
    assert main(arguments) == code
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_labels_survive_an_ascii_locale():
    hglm.fit(FORMULA, DATA.assign(f=DATA["f"] + "ü")).save("m.json")
    DATA.assign(f=DATA["f"] + "ü").to_csv("new.csv", index=False)
    command = [sys.executable, "-m", "hglm", "predict", "m.json", "new.csv"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert (done.returncode, done.stdout.decode().count("ü")) == (0, len(DATA))


def test_help_lists_the_options():
    done = subprocess.run(
        [sys.executable, "-m", "hglm", "fit", "--help"], capture_output=True, text=True
    )
    assert (done.returncode, "--exposure COLUMN" in done.stdout) == (0, True)
