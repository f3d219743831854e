"""Each kind of awkward file gives the right table, or says what is wrong with it."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal
from pytest import approx

import hglm
from hglm.errors import DataError, DataWarning, FileError

FILES = Path(__file__).parent / "files"
CLEAN = pd.read_csv(FILES / "clean.csv")
FROM_R = pd.read_csv(FILES / "r_clean.csv.bz2")[["g", "fuel", "x", "y"]]
MODEL = "y ~ x + (1 | g)"


def given(name, **options):
    return hglm.read_table(FILES / name, **options)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return hglm.read_table(tmp_path / "data", **options)

    return read


def workbook(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(file := io.BytesIO())
    return file.getvalue()


def listed(column):
    return [None if pd.isna(x) else x for x in column]


@pytest.mark.parametrize(
    "name", ["clean.csv", "styles_elsewhere.xlsx", "unnamed.xlsx", "merged_head.xlsx"]
)
def test_forms_of_the_clean_file(name):
    assert_frame_equal(given(name)[list(CLEAN)], CLEAN)


def test_merged_cells_hold_for_each_of_their_rows(read):
    expected = CLEAN.sort_values("g", kind="stable", ignore_index=True)
    assert_frame_equal(given("merged_group.xlsx"), expected)
    rows = [["g", "Claims", None], [None, "n", "paid"], ["a", 1, 2.5], ["b", 3, 4.5]]
    table = read(workbook(rows, "A1:A2", "B1:C1"))
    assert table.to_dict("list") == {"g": ["a", "b"], "n": [1, 3], "paid": [2.5, 4.5]}


@pytest.mark.parametrize(
    "name",
    ["r_table.txt", "r_table_tab.txt", "z.zip", "r_clean.csv.bz2", "s.dta", "s.sas7bdat", "r.rds"],
)
def test_other_programs_files(name):
    assert given(name)[list(FROM_R)].to_dict("list") == FROM_R.to_dict("list")


def test_old_workbooks():
    assert_frame_equal(given("old.xls"), CLEAN)


def test_value_labels_and_blank_text(tmp_path):
    data = pd.DataFrame({"fuel": [1.0, 2, 1], "age": [30.0, 99, 0], "g": ["a", "", "b"]})
    labels = {"fuel": {1: "Petrol", 2: "Diesel"}, "age": {99: "old"}}
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), variable_value_labels=labels)
    data.to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    pyreadstat.write_xport(data, str(tmp_path / "a.xpt"))
    for name in ("a.sav", "a.dta", "a.xpt"):
        table = hglm.read_table(tmp_path / name)
        assert listed(table["age"]) == [30, 99, 0]
        assert listed(table["g"]) == ["a", None, "b"]
        assert table["fuel"][1] == (2 if name == "a.xpt" else "Diesel")


def test_compression_and_archives(read):
    content = (FILES / "clean.csv").read_bytes()
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:gz") as archive:
        archive.add(FILES / "clean.csv", "clean.csv")
    forms = [module.compress(content) for module in (gzip, bz2, lzma)]
    for packed in [*forms, tar.getvalue(), pa.compress(content, "zstd", asbytes=True)]:
        assert_frame_equal(read(packed), CLEAN)
    with zipfile.ZipFile(two := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", content)
        archive.writestr("b.csv", content)
    with pytest.raises(FileError, match=r"a\.csv.*b\.csv"):
        read(two.getvalue())


def test_columns_parted_by_spaces(read):
    assert read("g   x  y\nA 1.5  2\nB  10 3 \n").to_dict("list") == {
        "g": ["A", "B"],
        "x": [1.5, 10],
        "y": [2, 3],
    }
    assert read("Claim amount\n1 200\n3 400\n").to_dict("list") == {"Claim amount": [1200, 3400]}


def test_years_under_a_title_are_names(read):
    table = read("Paid,EUR,,\nregion,2022,2023,2024\na,5,1,9\nb,３,2,4\n")
    assert table.to_dict("list") == {
        "region": ["a", "b"],
        "2022": [5, 3],
        "2023": [1, 2],
        "2024": [9, 4],
    }


def test_open_quotes(read):
    with pytest.raises(FileError, match=r"Line 21 .* quote"):
        given("open_quote.csv")
    for rest in ('2,"old\n', '2,"old\n3,b\n4,"new\n5,c\n', '2,"old\n3,b\n4,5"\n5,c\n'):
        with pytest.raises(FileError, match=r"Line 3 .* quote"):
            read("a,b\n1,x\n" + rest)
    table = read('a,b\n1,5" pipe\n2,"two\nlines"\n3,"a ""b"", c"\n')
    assert listed(table["b"]) == ['5" pipe', "two\nlines", 'a "b", c']


def test_long_ids_with_a_gap(read):
    ids = [202400000000000001 + 7 * k for k in range(20)]
    assert sorted(set(given("id18b_gap.csv")["g"].dropna())) == ids
    pq.write_table(pa.table({"g": [*ids, None]}), file := io.BytesIO())
    assert listed(read(file.getvalue())["g"]) == [*ids, None]


@pytest.mark.parametrize(
    ("name", "gaps"), [("r_na_factor.csv", 4), ("na_group.xlsx", 3), ("sas_dot_group.csv", 3)]
)
def test_marks_of_gaps_are_no_levels(name, gaps):
    groups = given(name)["g"]
    assert groups.isna().sum() == gaps
    assert groups.nunique() == 5


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"g","y"\n"NA",1\nNA,2\n"EU",3\n', ["NA", None, "EU"]),
        ('"g", "y"\n"NA", 1\nNA, 2\n"EU", 3\n', ["NA", None, "EU"]),
        ('"g","y"\nNA,1\nEU,2\n', ["NA", "EU"]),
        ("g,y\nNone,1\nNULL,2\n#NV,3\n\\N,4\n", ["None", None, None, None]),
        ("g,y\n01001,1\nNA,2\n", ["01001", None]),
        ("g,y\nTRUE,1\nNA,2\nFALSE,4\n", [True, None, False]),
        ("g,y\nYes,1\nNA,2\nNo,4\n", ["Yes", None, "No"]),
        ("g,y\n01,1\n02,2\n75,4\n", ["01", "02", "75"]),
        ("g,y\n12E3,1\n1234,2\n", ["12E3", "1234"]),
    ],
)
def test_labels_and_gaps(content, expected, read):
    assert listed(read(content)["g"]) == expected


@pytest.mark.parametrize(
    ("name", "column", "decimal", "first"),
    [("text_comma.xlsx", "e", ",", 1.404), ("thou_de_month.csv", "x", ",", 25257)],
)
def test_only_a_column_of_amounts_settles_the_decimal_mark(name, column, decimal, first):
    with pytest.warns(DataWarning, match="decimal="):
        table = given(name)
    with pytest.raises(FileError, match="decimal="):
        hglm.fit(f"y ~ {column}", table)
    assert given(name, decimal=decimal)[column][0] == first


@pytest.mark.parametrize("other", ["10.2024", "2024.1", "31.12", "47.1"])
def test_months_and_codes_do_not_settle_it(other, read):
    with pytest.warns(DataWarning, match="decimal="):
        read(f"x;m\n25.257;{other}\n8.439;{other}\n")
    assert read("x;m\n25.257;1,5\n8.439;2\n")["x"][0] == 25257


def test_a_workbooks_numbers_ignore_the_decimal_mark(read):
    table = read(workbook([["x", "g"], [1.234, "a"], ["1.234", "b"], ["2,5", "c"]]), decimal=",")
    assert listed(table["x"]) == [1.234, 1234, 2.5]


def test_accents_are_composed():
    for name in ("nfd.csv", "nfmix.csv"):
        assert_frame_equal(given(name), pd.read_csv(FILES / "nfc.csv"))
    assert list(given("nfd_head.csv")) == ["g", "\xe2ge", "y"]


def test_dates_are_matched_or_named():
    fit = hglm.fit(MODEL, given("date_g.csv"), family="poisson")
    try:
        found = fit.predict(given("date_dmy.csv"))
    except DataError as error:
        assert "01/02/2024" in str(error)
    else:
        assert found.to_numpy() == approx(fit.predict().to_numpy())
    with pytest.raises(DataError, match="'d' holds dates"):
        hglm.fit("y ~ d", given("date_cov.csv"))


def test_padded_ages_are_numbers():
    with pytest.warns(DataWarning, match="'07'.*text="):
        ages = given("int_missing_zero.csv")["x"]
    assert listed(ages) == listed(pd.read_csv(FILES / "int_missing_zero.csv")["x"])
    shown = pd.read_excel(FILES / "fmt00.xlsx", engine="openpyxl")
    assert listed(given("fmt00.xlsx")["x"]) == listed(shown["x"])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nace.csv", "'47.1' and '47.10'"),
        ("pc_mixed.csv", "'01001' and '1001'"),
        ("total_first.csv", "Row 2 .* total"),
        ("total_fr.csv", "Row 62 .* total"),
        ("subtotals.csv", "Rows 14, 27, 40, 53, 66 .* total"),
    ],
)
def test_suspect_files_get_a_warning(name, message):
    with pytest.warns(DataWarning, match=message):
        given(name)


def test_totals_are_found_by_their_sums_alone(read):
    data = CLEAN.sort_values("g")
    parts = [[part[["x", "y"]].sum().to_frame().T, part] for _, part in data.groupby("g")]
    above = pd.concat([x for pair in parts for x in pair] + [data[["x", "y"]].sum().to_frame().T])
    with pytest.warns(DataWarning, match="Rows 2, 15, 28"):
        read(above.fillna({"g": "合計"}).to_csv(index=False))


def test_counts_are_not_taken_for_totals(read):
    rng = np.random.default_rng(0)
    for rows in (8, 30, 300) * 20:
        data = pd.DataFrame(rng.poisson([0.2, 1, 5], (rows, 3)), columns=list("abc"))
        assert_frame_equal(read(data.to_csv(index=False)), data)


@pytest.mark.parametrize(
    ("name", "column", "cause"),
    [("unused_div.csv", "notes", "#DIV/0!.*row 5"), ("formula.xlsx", "z", "formulas")],
)
def test_a_faulty_column_stops_only_a_model_that_uses_it(name, column, cause):
    with pytest.warns(DataWarning, match=cause):
        table = given(name)
    assert hglm.fit(MODEL, table, family="poisson").params.iloc[0] == approx(1.224, abs=5e-4)
    for formula in (f"y ~ {column}", f"y ~ (1 | {column.upper()})"):
        with pytest.raises(FileError, match=cause):
            hglm.fit(formula, table[table["x"] > 2])
    table[column] = table["x"]
    assert hglm.fit(f"y ~ {column}", table).nobs == 60


def test_a_name_given_twice_stops_only_a_model_that_uses_it(read):
    with pytest.warns(DataWarning, match="two columns named 'a'"):
        table = read("y,a,a\n1,2,3\n5,1,2\n")
    assert hglm.fit("y ~ 1", table).params.iloc[0] == approx(3)
    with pytest.raises(DataError, match="2 columns named"):
        hglm.fit("y ~ a", table)


@pytest.mark.filterwarnings("ignore::hglm.errors.MissingDataWarning")
@pytest.mark.parametrize(("name", "event"), [("yn.csv", "Yes"), ("tf_na.csv", True)])
def test_two_levels_as_a_binomial_response(name, event):
    responses = pd.read_csv(FILES / name)["y"].dropna()
    fit = hglm.fit("y ~ 1", given(name), family="binomial")
    assert fit.predict().iloc[0] == approx((responses == event).mean())


@pytest.mark.parametrize("name", ["tri.csv", "tri_ragged.csv"])
def test_a_triangle_melts(name):
    long = given(name).melt("origin", var_name="lag", value_name="paid").dropna()
    expected = {
        (2018 + i, str(12 + 12 * j), 1000 + 100 * i + 317 * j)
        for i in range(6)
        for j in range(6 - i)
    }
    assert set(long.itertuples(index=False, name=None)) == expected
