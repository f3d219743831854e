"""Files as people save them must give the clean table, or an error that names the option."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hglm
from hglm import errors

CLEAN = pd.DataFrame(
    {
        "postcode": ["01001", "20000", "01001", "75001"],
        "region": ["NA", "Zürich", "Genève", "NA"],
        "claims": [3512, 0, 12, 1_200_000],
        "share": [0.125, -0.5, np.nan, 1.5],
    }
)
ROWS = ["postcode,region,claims,share", "01001,NA,3512,0.125", "20000,Zürich,0,-0.5"]
ROWS += ["01001,Genève,12,NA", "75001,NA,1200000,1.5"]
TEXT = "\n".join(ROWS) + "\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": TEXT.encode(),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "decimal commas": GERMAN.encode(),
    "German thousands": GERMAN.replace("3512", "3.512").replace("1200000", "1.200.000").encode(),
    "Swiss thousands": TEXT.replace("3512", "3'512").replace("1200000", "1’200’000").encode(),
    "quoted thousands": TEXT.replace("3512", '"3,512"').replace("1200000", '"$1,200,000"').encode(),
    "percentages": TEXT.replace("0.125", "12.5%")
    .replace("-0.5", "-50 %")
    .replace("1.5", "150%")
    .encode(),
    "title": ("Claims, 2024\n\n" + TEXT).encode(),
    "padded title": ("Claims;;;\n;;;\n" + GERMAN + ";;;\n").encode(),
    "declared separator": ("sep=;\n" + GERMAN).encode(),
    "empty rows": TEXT.replace("\n", "\n\n").encode(),
    "spaces": TEXT.replace(",", " , ").encode(),
    "trailing separator": TEXT.replace("\n", ",\n").encode(),
    "gzip": gzip.compress(TEXT.encode()),
}


def read(content, folder, **options):
    (folder / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return hglm.read_table(folder / "data.csv", **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(form, tmp_path):
    pd.testing.assert_frame_equal(read(FORMS[form], tmp_path), CLEAN)


@pytest.mark.parametrize(("page", "word"), [("cp1252", "Zürich"), ("cp1251", "Московская область")])
def test_a_code_page_is_guessed_aloud(page, word, tmp_path):
    content = f"a,b\n1,{word}\n2,x\n".encode(page)
    with pytest.warns(errors.DataWarning, match="encoding="):
        assert read(content, tmp_path)["b"][0] == word
    assert read(content, tmp_path, encoding=page)["b"][0] == word


def test_formulas_ignore_the_case_and_spaces_of_a_files_names(tmp_path):
    data = read(" Y ,Veh  Age,G\n1,1,a\n3,2,a\n4,4,b\n9,5,b\n", tmp_path)
    fit = hglm.fit("y ~ log(`veh age`)", data, weights="VEH AGE")
    x = np.array([1, 2, 4, 5])
    np.testing.assert_allclose(fit.params[::-1], np.polyfit(np.log(x), [1, 3, 4, 9], 1, w=x**0.5))


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("a;b\n1,234;x\n5;y\n", "'1,234'.*decimal=", {"decimal": ","}, 1.234),
        ("a;b\n1.234;x\n5;y\n", "'1.234'.*decimal=", {"decimal": ","}, 1234),
        (
            "a,b\n1.5,x\n2,x\nunknown,x\n4,x\n",
            r"'unknown' \(first in row 4\).*text=",
            {"text": ["a"]},
            "1.5",
        ),
    ],
)
def test_an_ambiguous_file_names_the_option(content, message, options, first, tmp_path):
    with pytest.warns(errors.DataWarning, match=message):
        table = read(content, tmp_path)
    with pytest.raises(errors.FileError, match=message):
        hglm.fit("a ~ 1", table)
    assert read(content, tmp_path, **options).iloc[0, 0] == first


def test_a_header_of_numbers_must_be_asked_for(tmp_path):
    with pytest.raises(errors.FileError, match="header="):
        read("1,2\n3,4\n", tmp_path)
    assert read("1,2\n3,4\n", tmp_path, header=1).iloc[0, 0] == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 fields"),
        ("a,b,c\n1,2,3\n3,4,5\n6,7\n", "Line 4 .* 2 fields"),
        ("a,a\n1,2\n", "two columns named 'a'"),
        ("", "no rows"),
        ("a,b\n1,Zürich\n2,Genève Écône\n".encode() + b"3,\xe9\n", "damaged character in line 4"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-9], "damaged gzip"),
        (b"PK\x03\x04 no more", "not a readable xlsx"),
    ],
)
def test_broken_files(content, message, tmp_path):
    with pytest.raises(errors.FileError, match=message):
        read(content, tmp_path)


def test_a_total_row_gets_a_warning(tmp_path):
    with pytest.warns(errors.DataWarning, match="total"):
        read("g,y\na,1\nb,2\nTotal,3\n", tmp_path)


def test_workbooks_and_parquet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    sheet = book.create_sheet("Policies")
    for row in [
        ["Motor book"],
        [],
        list(CLEAN),
        *CLEAN.astype({"postcode": int}).replace(np.nan, None).to_numpy().tolist(),
    ]:
        sheet.append(row)
    for cell in sheet["A"][3:]:
        cell.number_format = "00000"
    book.save(path := tmp_path / "data.xlsx")
    pd.testing.assert_frame_equal(hglm.read_table(path), CLEAN)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(errors.FileError, match="sheet="):
        hglm.read_table(path)
    pd.testing.assert_frame_equal(hglm.read_table(path, sheet="Policies"), CLEAN)
    CLEAN.to_parquet(tmp_path / "data.parquet")
    pd.testing.assert_frame_equal(hglm.read_table(tmp_path / "data.parquet"), CLEAN)
