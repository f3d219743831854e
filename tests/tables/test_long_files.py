"""What a sample suggests must never change the values, whatever the later rows hold."""

import os
import random
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import hglm
from hglm.errors import DataWarning, FileError, HGLMError, HGLMWarning
from hglm.tables import blocks

FILES = Path(__file__).parent / "files"
# For a longer run, set HGLM_FUZZ_SEEDS to START:STOP.
SEEDS = range(*map(int, os.environ.get("HGLM_FUZZ_SEEDS", "0:120").split(":")))
ODD_CELLS = [
    *(
        "",
        " ",
        "NA",
        ".",
        "n/a",
        "x",
        "007",
        '"007"',
        " 01",
        "1.5",
        "1,5",
        "1.234",
        "12.34.5",
        "-0",
    ),
    *("0.123", "1e5", "inf", "5%", "(3)", "€4", "TRUE", "#REF!", "123456789012345678", "9" * 25),
    *('"a""b"', '"a\nb"', '5" pipe', "u\u0308", "w" * 70, '"1,200.5"', "1.200,5", "+3", "3-"),
]


def policies(rows):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "policy": [f"P{k}" for k in range(rows)],
            "postcode": rng.choice(["01001", "75001", "20000"], rows),
            "region": rng.choice(["NA", "Zürich", "North, upper; part"], rows),
            "age": rng.integers(18, 90, rows),
            "paid": rng.gamma(2, 900, rows).round(2),
        }
    )


@pytest.mark.parametrize("form", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "quoting": 2}])
def test_a_long_file_is_read_as_it_was_written(form, tmp_path):
    data = policies(20_000)
    data.to_csv(tmp_path / "a.csv", index=False, **form)
    assert_frame_equal(hglm.read_table(tmp_path / "a.csv"), data, check_exact=True)


def with_last_row(row, folder):
    text = policies(20_000).to_csv(index=False, sep=";", float_format="{:,.2f}".format)
    (folder / "a.csv").write_text(text + row + "\n", encoding="utf-8")
    return hglm.read_table(folder / "a.csv")


@pytest.mark.parametrize("cell", ["unknown", "12,5", "1,2345.0", "#VALUE!"])
def test_a_stray_cell_in_the_last_row(cell, tmp_path):
    with pytest.warns(DataWarning, match="row 20002"):
        table = with_last_row(f"P;01001;NA;30;{cell}", tmp_path)
    with pytest.raises(FileError, match=f"'paid' is numeric, except for '{cell}'"):
        hglm.fit("paid ~ age", table)


@pytest.mark.parametrize("row", ["P;01001;NA;30", "P;01001;NA;30;1;2", 'P;01001;"NA;30;1'])
def test_a_broken_last_row(row, tmp_path):
    with pytest.raises(FileError, match="Line 20002 "):
        with_last_row(row, tmp_path)


def test_a_warning_about_the_last_row_points_at_the_caller(tmp_path):
    with pytest.warns(DataWarning, match="Line 20002 .* opens a quote") as caught:
        with_last_row('P;01001;"NA;30;1\nQ;01001;NA";30;1', tmp_path)
    assert [warning.filename for warning in caught] == [__file__]


def test_only_the_callers_thread_touches_the_warning_filters(tmp_path, monkeypatch):
    threads = set()
    enter = warnings.catch_warnings.__enter__

    def recording_enter(self):
        threads.add(threading.current_thread())
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", recording_enter)
    with_last_row(f"P;01001;{'w' * 70};30;1", tmp_path)
    assert threads <= {threading.current_thread()}


def test_no_thread_outlives_a_reading(tmp_path):
    before = set(threading.enumerate())
    with_last_row("P;01001;NA;30;1", tmp_path)
    with pytest.raises(FileError):
        with_last_row("P;01001", tmp_path)
    assert set(threading.enumerate()) <= before


def test_a_gap_in_the_last_row_of_long_ids(tmp_path):
    ids = [10**17 + k for k in range(20_000)]
    (tmp_path / "a.csv").write_text("id,y\n" + "".join(f"{k},1\n" for k in ids) + ",1\n")
    assert hglm.read_table(tmp_path / "a.csv")["id"].dropna().tolist() == ids


def outcome(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HGLMWarning)
        try:
            return hglm.read_table(path, **options)
        except HGLMError as error:
            return str(error)


@pytest.mark.parametrize("seed", SEEDS)
def test_blocks_give_what_one_piece_does(seed, tmp_path, monkeypatch):
    rng = random.Random(seed)
    sep = rng.choice(",;\t")
    decimal = "," if sep == ";" else "."
    european = str.maketrans(".,", ",." if sep == ";" else ".,")
    makers = [
        lambda: str(rng.randrange(1, 10 ** rng.choice([2, 2, 18]))),
        lambda: f"{rng.uniform(-9, 9999):.2f}".translate(european),
        lambda: f'"{rng.uniform(0, 9e6):,.2f}"'.translate(european),
        lambda: rng.choice(["a", "b b", "Zürich-Oerlikon", ""]),
        lambda: f"P{rng.randrange(10**6)}",
    ]
    chosen = rng.choices(makers, k=3)
    rows = [[make() for make in chosen] for _ in range(60)]
    for _ in range(rng.randrange(4)):
        rng.choice(rows[20:])[rng.randrange(3)] = rng.choice(ODD_CELLS)
    rows.insert(rng.randrange(20, 60), rng.choice([[], ["", "", ""], ["a", "b", "c"]]))
    path = tmp_path / "a.csv"
    path.write_text("\n".join(map(sep.join, [["a", "b", "c"], *rows])), encoding="utf-8")
    options = rng.choice([{}, {"decimal": decimal}])
    whole = outcome(path, **options)
    monkeypatch.setattr(blocks, "FIRST_BYTES", 150)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", rng.choice([40, 400]))
    parts = outcome(path, **options)
    if isinstance(whole, str):
        assert parts == whole
    else:
        assert_frame_equal(parts, whole, check_exact=True)
        assert parts.attrs == whole.attrs


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_damaged_file_gives_a_table_or_our_error(seed, tmp_path, monkeypatch):
    rng = random.Random(seed)
    content = bytearray(rng.choice(sorted(FILES.iterdir())).read_bytes())
    pieces = [*(x.encode() for x in [*ODD_CELLS, *'",;\t\n\r \0']), b"\xe9", b"\xff\xfe"]
    for _ in range(rng.randrange(1, 6)):
        start = rng.randrange(rng.choice([20, len(content) + 1]))
        content[start : start + rng.choice([0, 1, 1, 9, 10**4])] = rng.choice(pieces)
    (tmp_path / "a").write_bytes(content)
    monkeypatch.setattr(blocks, "FIRST_BYTES", rng.choice([30, 10**5]))
    options = [{}, {}, {"sep": rng.choice(" ;§")}, {"header": 2}, {"decimal": ","}, {"text": "x"}]
    assert len(outcome(tmp_path / "a", **rng.choice(options)))
