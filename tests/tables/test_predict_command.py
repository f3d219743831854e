"""hglm predict adds a column, and changes no cell."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pytest import approx

import hglm
from hglm.cli import main
from hglm.partitioned.tables import open_folder

FILES = Path(__file__).parent / "files"
CLEAN = pd.read_csv(FILES / "clean.csv")
SLOPE, INTERCEPT = np.polyfit(CLEAN["x"], CLEAN["y"], 1)
IDS = [10**17 + 1, 10**17 + 2, None, 10**17 + 3]


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hglm.fit("y ~ x", CLEAN).save("m.json")


@pytest.mark.parametrize(
    ("content", "sep"),
    [
        ((FILES / "id_pass.csv").read_text(), ","),
        ((FILES / "pass.csv").read_text(), ";"),
        ((FILES / "unused_div.csv").read_text(), ","),
        ((FILES / "r_na_factor.csv").read_text(), ","),
        ((FILES / "r_table.txt").read_text(), " "),
        ('x\tphone\tnote\n1.50\t+41 79\t5" pipe\n2\t-\t Zu\u0308rich \n', "\t"),
    ],
    ids=range(6),
)
def test_text_passes_through(content, sep, capsys):
    Path("in.csv").write_text(content, encoding="utf-8")
    assert main(["predict", "m.json", "in.csv", "-o", "out.csv"]) == 0
    assert not capsys.readouterr().err
    lines = Path("out.csv").read_text(encoding="utf-8").splitlines()
    assert [line.rpartition(sep)[0] for line in lines] == content.splitlines()
    assert ("," in lines[1].rpartition(sep)[2]) == (sep == ";")
    table = hglm.read_table("out.csv", text=["notes"] * ("notes" in content))
    assert table["prediction"].to_numpy() == approx(INTERCEPT + SLOPE * table["x"].to_numpy())


def test_empty_predictions_are_counted(capsys):
    assert main(["predict", "m.json", str(FILES / "miss.csv")]) == 0
    out, err = capsys.readouterr()
    assert out.splitlines()[1] == "A,,"
    assert "empty in 1 of 3 rows" in err


@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("data", ["in", "in/a.parquet"])
def test_a_named_index_and_long_ids_are_kept(data, output):
    Path("in").mkdir()
    table = pd.DataFrame({"id": pd.array(IDS, "Int64"), "x": 2.0, "policy": list("abcd")})
    table.set_index("policy").to_parquet("in/a.parquet")
    assert main(["predict", "m.json", data, "-o", output]) == 0
    written = hglm.read_table(output)
    assert written["policy"].tolist() == list("abcd")
    assert written["id"].dropna().tolist() == [x for x in IDS if x]


def test_a_folder_gets_one_schema():
    Path("in").mkdir()
    first = pa.table({"x": [1, 2], "note": [None, None], "id": IDS[:2]})
    pq.write_table(first, "in/part.2.parquet")
    pq.write_table(
        pa.table({"x": [2.5, 3], "note": ["a", None], "id": IDS[2:]}), "in/part.10.parquet"
    )
    assert main(["predict", "m.json", "in", "-o", "out.parquet"]) == 0
    written = pq.read_table("out.parquet").to_pydict()
    x = [1, 2, 2.5, 3]
    assert written.pop("prediction") == approx(INTERCEPT + SLOPE * np.array(x))
    assert written == {"x": x, "note": [None, None, "a", None], "id": IDS}
    for table in (hglm.read_table("in"), open_folder(Path("in")).compute()):
        assert table["x"].tolist() == x
        assert table["id"].dropna().tolist() == [x for x in IDS if x]
