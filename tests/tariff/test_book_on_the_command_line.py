"""From two raw files to premiums by peril, with commands alone."""

import io
import shlex
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hglm
from hglm.cli import main

rng = np.random.default_rng(2)
N = 300
POLICIES = pd.DataFrame(
    {
        "policy": range(N),
        "sex": rng.choice(["f", "m", None], N),
        "age": rng.integers(18, 70, N),
        "insured": rng.choice([0, 500], N),
        "premium": rng.uniform(1, 3, N).round(2),
    }
)
COVERED = (POLICIES["insured"] > 0).to_numpy()
CLAIMS = pd.DataFrame(
    {
        "policy": np.r_[rng.choice(N, 400), rng.choice(np.flatnonzero(COVERED), 120)],
        "peril": np.repeat(["tpl", "theft"], [400, 120]),
        "paid": 10.0,
    }
)
PERILS = 'tpl.json + theft.json --name TPL --name Theft --when "" --when "insured > 0"'


def run(line, code=0):
    assert main(shlex.split(line)) == code


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        POLICIES.to_csv("policies.csv", index=False)
        CLAIMS.to_csv("claims.csv", index=False)
        run("attach policies.csv claims.csv --on policy --amount paid --by peril -o book.csv")
        fit = "fit book.csv --family poisson --quiet"
        run(f'{fit} "n_tpl ~ sex + age" --missing level --save tpl.json')
        run(f'{fit} "n_theft ~ 1" --where "insured > 0" --save theft.json')
    return folder


@pytest.fixture(autouse=True)
def in_folder(prepared, monkeypatch):
    monkeypatch.chdir(prepared)


def test_each_peril_is_charged_to_its_own_policies(capsys):
    run(f"tariff {PERILS} --save sum.json --quiet")
    run("predict sum.json policies.csv --by-peril --name rate")
    rated = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert rated["rate_Theft"].to_numpy() == approx(COVERED * 120 / COVERED.sum())
    assert rated[["rate_TPL", "rate"]].sum().tolist() == approx([400, 520])


def test_the_changes_end_in_a_query_that_keeps_the_minimum_and_the_total(capsys):
    changes = "--drop sex --band age 30 50 --rebase --clip age none 1.02 --peril TPL"
    level = "--minimum 2 --rebalance premium --load 1.25"
    outputs = "--sql rates.sql --dialect sqlite --against tpl.json --save final.json"
    run(f"tariff {PERILS} --data book.csv {changes} {level} {outputs}", code=1)
    assert "share no peril" in capsys.readouterr().err
    run(f"tariff {PERILS} --save old.json --quiet")
    run(f"tariff {PERILS} --data book.csv {changes} {level} {outputs.replace('tpl.', 'old.')}")
    assert "Two tariffs" in capsys.readouterr().out
    with closing(sqlite3.connect(":memory:")) as database, open("rates.sql") as query:
        POLICIES.drop(columns="sex").to_sql("policies", database)
        rates = pd.read_sql(query.read(), database)["rate"]
    assert rates.sum() == approx(1.25 * POLICIES["premium"].sum())
    assert rates.min() >= 2
    steps = hglm.load("final.json").perils["TPL"].relativities["age band"]
    assert len(steps) == 3 and steps.max() <= 1.02


def test_a_tariff_is_scored_beside_premiums_and_checked_by_a_column(capsys):
    run(f"tariff {PERILS} --save scored.json --quiet")
    run("score scored.json book.csv --current premium --quiet --export scores.json")
    with open("scores.json") as scores:
        assert f"{POLICIES['premium'].sum() / 520:.6f}"[:-1] in scores.read()
    run("check theft.json book.csv insured")
    *_, uncovered, covered = capsys.readouterr().out.splitlines()
    assert uncovered.split()[:3] == ["0", str((~COVERED).sum()), "0"]
    assert covered.split()[:5] == ["500", str(COVERED.sum()), "120", "120", "1"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("tariff tpl.json + theft.json --name TPL", "once for each of the 2 perils"),
        ("tariff tpl.json --drop sex", "give --data"),
        ("tariff tpl.json --dialect mysql", "--sql"),
        ("predict tpl.json policies.csv --by-peril", "for tariffs"),
        ('fit book.csv "n_tpl ~ 1" --where "age > 99"', "No row"),
    ],
)
def test_slips_are_named(line, words, capsys):
    run(line, code=1)
    assert words in capsys.readouterr().err
