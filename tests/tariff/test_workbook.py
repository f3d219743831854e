"""A tariff's workbook: its calculator, its layout, and the edits that come back from it."""

import datetime
import io
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from engines import calculate
from handmade import slope, table, tariff
from numpy.testing import assert_allclose
from small_book import LIABILITY, PARTS, POLICIES, TARIFF, TOTALS

import hglm
from hglm.errors import DataWarning, FileError

ZONE = "liability - zone"


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    path = tmp_path_factory.mktemp("workbook") / "tariff.xlsx"
    TARIFF.export(path, title="Cars & vans", data=POLICIES)
    return path.read_bytes()


@pytest.fixture
def book(exported):
    return openpyxl.load_workbook(io.BytesIO(exported))


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(book, **options):
        book.save(tmp_path / "edited.xlsx")
        return hglm.load(tmp_path / "edited.xlsx", **options)

    return saved_and_loaded


def book_of(own, folder):
    own.export(folder / "own.xlsx")
    return openpyxl.load_workbook(folder / "own.xlsx")


def calculated(book, rows=POLICIES):
    return np.array([calculate(book, row) for row in rows.to_dict("records")], dtype=float)


def reverse(sheet, n_columns=None):
    rows = list(sheet.iter_rows(min_row=2, max_col=n_columns))
    for row, values in zip(rows, [[x.value for x in row] for row in rows[::-1]], strict=True):
        for cell, value in zip(row, values, strict=True):
            cell.value = value


def test_the_calculator_honours_covers_limits_and_missing_values(book):
    assert_allclose(calculated(book), TOTALS)


def test_the_calculator_has_a_subtotal_for_each_peril(book):
    sheet = book["Calculator"]
    expected = PARTS.assign(**{"Limit adjustment": TOTALS - PARTS.sum(axis=1)})
    sheet["E99"] = sheet["E2"].value
    for number, name in enumerate(expected, 3):
        assert sheet[f"D{number}"].value == name
        sheet["E2"] = sheet[f"E{number}"].value.replace("E2 ", "E99 ")
        assert_allclose(calculated(book), expected[name], atol=1e-12)


@pytest.mark.parametrize("name", ["age", "power", "tpl", "cover"])
def test_a_blank_that_a_covered_peril_needs_gives_no_rate(book, name):
    assert np.isnan(calculated(book, POLICIES[:1].assign(**{name: None}))).all()


def test_the_calculator_starts_with_a_policy_that_is_covered(book):
    inputs = dict(book["Calculator"].iter_rows(min_row=2, max_col=2, values_only=True))
    assert [inputs[name] for name in ("zone", "age", "tpl")] == ["b", 40, 1]
    assert inputs["cover"] != 1


def test_one_peril_has_its_cover_and_limits_too(tmp_path, load):
    book = book_of(LIABILITY, tmp_path)
    assert_allclose(calculated(book), PARTS["liability"])
    book["Base rates"]["C2"] = 50
    loaded = load(book)
    assert_allclose(loaded.predict(POLICIES), PARTS["liability"].replace(40, 50))
    assert loaded.changes[-1].startswith("Overrode the minimum premium: none to 50,")


def test_an_empty_entry_is_not_taken_for_an_unseen_level(tmp_path, load):
    book = book_of(tariff(2, table("zone", {"a": np.nan, "b": 3}, unseen=1.5)), tmp_path)
    assert_allclose(calculated(book, POLICIES[:3]), [np.nan, 6, 3])
    book["zone"]["B2"] = 4
    assert_allclose(load(book).predict(POLICIES[:3]), [8, 6, 3])


def test_the_contents_link_to_every_sheet(book):
    visible = [sheet.title for sheet in book if sheet.sheet_state == "visible"]
    assert visible[:4] == ["Summary", "Contents", "Calculator", "Base rates"]
    links = [cell.hyperlink.location for cell in book["Contents"]["A"][1:]]
    assert links == [f"'{name}'!A1" for name in visible[2:]]
    described = {name: rest for name, *rest in book["Contents"].values}
    assert described[ZONE] == ["The table zone for liability", "yellow cells"]
    assert described["Relativities"][1] is None


def test_long_names_are_numbered_and_never_cut(tmp_path):
    long = "years_since_the_licence_was_got"
    tables = table(long, {1: 2.0}), table("age", {1: 2.0}, "level"), slope("age ", 1.1)
    first = tariff(1, *tables[:2], table("a:b", {("p", "q"): 2.0}))
    own = first.named("fire") + first.named("third party bodily injury")
    names = [x for x in book_of(own, tmp_path).sheetnames if " - " in x]
    assert names[:4] == ["fire - table 1", "fire - age", "fire - a by b", "Peril 2 - table 1"]
    rows = pd.DataFrame({"age": [1.0, 2.0]})
    alike = book_of(tariff(1, tables[0], tables[1], slope("log(age)", 1.1, rows=rows)), tmp_path)
    assert {long, "age curve", "age per unit"} <= set(alike.sheetnames)


def test_sheets_print_one_page_wide_with_their_headings(book):
    for sheet in book.worksheets[:-1]:
        assert sheet.sheet_properties.pageSetUpPr.fitToPage
        assert (sheet.page_setup.fitToHeight, sheet.print_title_rows) == (0, "$1:$1")
        assert sheet.oddFooter.left.text == "Cars && vans"
    assert [book[x].page_setup.orientation for x in (ZONE, "Perils")] == ["portrait", "landscape"]
    assert [x.number_format for x in book["Perils"][2][-4:]] == [
        "#,##0",
        "#,##0.00",
        "#,##0.0000",
        "0.0%",
    ]
    assert book["Calculator"].print_area.endswith("$A$1:$E$27")


def test_only_what_is_read_back_is_unlocked(book):
    assert book["Relativities"].protection.sheet
    assert not book[ZONE].protection.sheet
    assert [book["Calculator"][x].protection.locked for x in ("B2", "E2")] == [False, True]
    rules = [book[x].data_validations.dataValidation[0] for x in (ZONE, "glass - zone")]
    assert [(str(x.sqref), x.formula1) for x in rules] == [("B2:B4", "0"), ("B2:B3", "-1E+300")]


def test_an_unedited_workbook_comes_back_exactly(book, load):
    book["Calculator"]["B2"] = "a"
    loaded = load(book)
    assert loaded.changes == TARIFF.changes
    assert loaded.table.equals(TARIFF.table)
    assert loaded.predict(POLICIES).equals(TARIFF.predict(POLICIES))


EDITS = [
    (ZONE, "B3", 0.9, "zone of liability at b: 0.8 to 0.9"),
    (ZONE, "B3", 0.80000000001, "zone of liability at b: 0.8 to 0.8"),
    ("liability - age", "B4", 1.5, "age of liability at 70: 1 to 1.5"),
    ("theft - job", "B3", 2, "job of theft at Missing: 1.3 to 2"),
    ("theft - power", "A2", 1.01, "power of theft: 1.02 to 1.01"),
    ("glass - zone", "B3", -1, "zone of glass at b: 4 to -1"),
    ("Base rates", "B3", 33, "the base of theft: 30 to 33"),
    ("Base rates", "B4", 0, "the base of glass: 7 to 0"),
    ("Base rates", "C3", None, "the minimum premium of theft: 15 to none"),
    ("Base rates", "D3", 15, "the maximum premium of theft: none to 15"),
    ("Base rates", "C5", 110, "the minimum premium of the total: 60 to 110"),
    ("Base rates", "D5", None, "the maximum premium of the total: 300 to none"),
    ("Unseen levels", "C3", 1.4, "zone of theft at an unseen level: 1 to 1.4"),
]


@pytest.mark.parametrize(("sheet", "cell", "value", "said"), EDITS)
def test_an_edit_is_charged_as_the_calculator_shows(book, load, sheet, cell, value, said):
    book[sheet][cell] = value
    loaded = load(book)
    assert_allclose(loaded.predict(POLICIES), calculated(book), rtol=1e-13)
    assert not loaded.predict(POLICIES).equals(TARIFF.predict(POLICIES))
    logged = f"Overrode {said}, in cell {cell} of the sheet {sheet!r}."
    assert loaded.changes == [*TARIFF.changes, logged]


def test_sorted_rows_keep_their_entries(book, load):
    book[ZONE]["B2"] = 0.5
    for name in (ZONE, "liability - age", "Base rates", "Unseen levels", "Relativities"):
        reverse(book[name])
    expected = [105 + PARTS["theft"][0], *TOTALS[1:]]
    loaded = load(book)
    assert_allclose(loaded.predict(POLICIES), expected)
    assert_allclose(calculated(book), expected)
    assert "at a: 1.25 to 0.5, in cell B4" in loaded.changes[-1]


@pytest.mark.parametrize(("name", "n_columns"), [(ZONE, 1), ("Points", None)])
def test_a_sort_that_would_misprice_is_refused(book, load, name, n_columns):
    reverse(book[name], n_columns)
    with pytest.raises(FileError, match=f"cell A2 of the sheet {name!r}"):
        load(book)


DAMAGE = [
    (ZONE, "B3", "1,2", "positive number, but holds the text '1,2'"),
    (ZONE, "B3", None, "holds nothing"),
    (ZONE, "B3", -0.8, "holds -0.8"),
    (ZONE, "B3", 0, "holds 0"),
    (ZONE, "B3", True, "holds TRUE"),
    (ZONE, "B3", "#DIV/0!", "#DIV/0!"),
    (ZONE, "B3", datetime.date(2024, 1, 2), "holds 2024-01-02"),
    (ZONE, "B3", "=B2*2", "formula with no result"),
    (ZONE, "A3", "c", "holds 'c' in place of 'b'"),
    (ZONE, "A3", "a", "holds 'a' in place of 'b'"),
    (ZONE, "A3", None, "holds nothing in place of 'b'"),
    (ZONE, "A5", "d", "row that was added"),
    (ZONE, "B1", "factor", "in place of 'relativity'"),
    (ZONE, "E3", 10, "holds 10 in place of 9"),
    ("glass - zone", "B2", "x", "must hold a number"),
    ("theft - power", "A2", None, "holds nothing"),
    ("Base rates", "B2", -1, "positive"),
    ("Base rates", "B5", 3, "in place of nothing"),
    ("Base rates", "C2", 201, "minimum, 201, above the maximum, 200"),
    ("Base rates", "D2", "none", "must hold a number"),
    ("Base rates", "E2", "tpl > 1", "Only the yellow cells"),
    ("Unseen levels", "C2", 0, "positive"),
    ("Relativities", "D3", 1.3, "holds 1.3 in place of 1.25. Only the yellow cells"),
    ("Calculator", "E9", 120, "holds 120 in place of a formula"),
    ("Calculator", "E12", "=PRODUCT(E9:E11) * 1.1", "changed formula"),
]


@pytest.mark.parametrize(("sheet", "cell", "value", "said"), DAMAGE)
def test_a_damaged_cell_is_named(book, load, sheet, cell, value, said):
    book[sheet][cell] = value
    with pytest.raises(FileError, match=f"cell {cell} of the sheet {sheet!r}.*{said}"):
        load(book)


def test_a_deleted_row_or_sheet_is_named(book, load):
    book[ZONE].delete_rows(3)
    with pytest.raises(FileError, match=f"deleted: that of 'b'.* A3 of the sheet {ZONE!r}"):
        load(book)
    del book["theft - job"]
    with pytest.raises(FileError, match="'theft - job' was deleted"):
        load(book)


def test_remarks_beside_the_tables_get_a_warning(book, load):
    book[ZONE]["F3"] = "agreed"
    book.create_sheet("Empty")
    book.create_sheet("Workings")["A1"] = 1
    with pytest.warns(DataWarning) as heard:
        assert load(book).changes == TARIFF.changes
    assert [str(x.message).split("account of ")[1] for x in heard] == [
        f"what was added in cell F3 of the sheet {ZONE!r}.",
        "the added sheet 'Workings'.",
    ]


def test_other_workbooks_are_refused(book, load, exported, tmp_path):
    book["hglm"]["A2"] = book["hglm"]["A2"].value[:-80]
    with pytest.raises(FileError, match="hidden sheet 'hglm' is damaged"):
        load(book)
    del book["hglm"]
    with pytest.raises(FileError, match="not a tariff's workbook from this release"):
        load(book)
    (tmp_path / "cut.xlsx").write_bytes(exported[:500])
    with pytest.raises(FileError, match="not a readable xlsx"):
        hglm.load(tmp_path / "cut.xlsx")


def test_a_function_of_ones_own_is_passed_again(tmp_path, load):
    context = {"root": np.cbrt}
    rows = pd.DataFrame({"x": [8.0, 27.0]})
    own = tariff(2, slope("root(x)", 3.0, rows=rows, context=context), context=context)
    book = book_of(own, tmp_path)
    assert np.isnan(calculate(book, {"root(x)": None}))
    assert_allclose(load(book, context=context).predict(rows), [18, 54])
    with pytest.raises(FileError, match="Pass context="):
        load(book)


def test_a_tariff_that_cannot_be_saved_is_exported_and_says_so(tmp_path, load):
    context = {"steps": {object(): 1.0, 8.0: 2.0}}
    rows = pd.DataFrame({"x": [8.0]})
    own = tariff(2, slope("x.map(steps)", 3.0, rows=rows, context=context), context=context)
    book = book_of(own, tmp_path)
    assert dict(book["Summary"].values)["Editing"].startswith("Edits cannot be loaded.")
    with pytest.raises(FileError, match=r"does not carry its tariff.*cannot be saved"):
        load(book)


AWKWARD = tariff(
    1 / 3,
    table(
        "text", dict.fromkeys([" a ", "=1+1", "007", "_x0041_", "a\r\nb", "\x07", "#N/A"], 2 / 3)
    ),
    table("flag", {True: 1e-9 / 7, False: 1e9 / 7}),
    table("day", {pd.Timestamp("2024-02-29"): np.pi, pd.Timestamp("2024-03-01 07:08:09"): np.e}),
    table("code", {10**15 - 1: 1.1, 10**15 - 2: 1.2, 10**17: 1.3}),
    table("x", dict.fromkeys(np.geomspace(1e-7, 1e17, 1_200), 0.1 + 0.2), "linear"),
)


def test_awkward_labels_and_a_record_of_several_cells_come_back(tmp_path):
    assert book_of(AWKWARD, tmp_path)["hglm"].max_row > 2
    assert hglm.load(tmp_path / "own.xlsx").changes == []


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_changes_nothing_and_computes_a_typed_formula(book, tmp_path):
    book[ZONE]["B3"] = "=0.8*2"
    book.save(tmp_path / "edited.xlsx")
    AWKWARD.export(tmp_path / "awkward.xlsx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "out"]
    files = ["edited.xlsx", "awkward.xlsx"]
    subprocess.run([*command, *files], cwd=tmp_path, check=True, capture_output=True, timeout=200)
    assert hglm.load(tmp_path / "out/awkward.xlsx").changes == []
    loaded = hglm.load(tmp_path / "out/edited.xlsx")
    assert len(loaded.changes) == len(TARIFF.changes) + 1
    assert_allclose(loaded.predict(POLICIES)[1], 160 + 15 + 11)
    sheet = openpyxl.load_workbook(tmp_path / "out/edited.xlsx", data_only=True)["Calculator"]
    inputs = {k: [x] for k, x in sheet.iter_rows(min_row=2, max_col=2, values_only=True) if k}
    shown = [sheet[f"E{number}"].value for number in range(3, 7)]
    assert_allclose(shown, loaded.predict(inputs, by_peril=True).iloc[0], atol=1e-12)
