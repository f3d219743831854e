"""Workbooks with more in them than a table, rows of totals, and SPSS's portable files."""

import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from openpyxl.chart import BarChart, Reference
from pandas.testing import assert_frame_equal

import hglm
from hglm.errors import DataWarning, FileError

ROWS = [("region", "claims"), ("N", 1), ("S", 2), ("E", 0)]
TABLE = {"region": ["N", "S", "E"], "claims": [1, 2, 0]}


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def read(source):
        if isinstance(source, pd.DataFrame):
            source.to_csv(tmp_path / "data", index=False)
        else:
            source.save(tmp_path / "data")
        return hglm.read_table(tmp_path / "data")

    return read


def test_a_formatted_cell_in_the_far_corner_is_ignored(book, read):
    book.active["XFD1048576"].number_format = "0.00"
    assert read(book).to_dict("list") == TABLE


def test_a_stray_value_in_the_far_corner_adds_one_row_and_one_column(book, read):
    book.active["XFD1048576"] = 7
    table = read(book)
    assert table.shape == (4, 3)
    assert table.iloc[:3, :2].to_dict("list") == TABLE


def test_a_merged_range_adds_no_rows_below_the_table(book, read):
    book.active.merge_cells("A3:A40")
    book.active["C50"].number_format = "0.00"
    assert read(book).to_dict("list") == TABLE | {"region": ["N", "S", "S"]}


def test_a_chart_sheet_in_xlsx_is_skipped(book, read):
    chart = BarChart()
    chart.add_data(Reference(book.active, 2, 2, 2, 4))
    book.create_chartsheet("Chart", 0).add_chart(chart)
    assert read(book).to_dict("list") == TABLE


def write_xlsb(path, kinds):
    """Write a binary workbook with a sheet of each kind, in the records of [MS-XLSB]."""

    def record(number, body=b""):
        code = [number] if number < 128 else [number % 128 + 128, number // 128]
        return bytes([*code, len(body)]) + body

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    cells = record(129) + record(148, struct.pack("<4I", 0, 3, 0, 1)) + record(145)
    for number, row in enumerate(ROWS):
        cells += record(0, struct.pack("<I13x", number))
        for column, value in enumerate(row):
            place = struct.pack("<I4x", column)
            if isinstance(value, str):
                cells += record(6, place + wide(value))
            else:
                cells += record(5, place + struct.pack("<d", value))
    parts = {
        "worksheet": cells + record(146) + record(130),
        "chartsheet": record(129) + record(130),
    }
    sheets = [record(156, bytes(8) + wide(kind) + wide(kind)) for kind in kinds]
    links = [f'<Relationship Id="{kind}" Target="{kind}s/sheet1.bin"/>' for kind in kinds]
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
        archive.writestr("xl/workbook.bin", b"".join(sheets) + record(144) + record(132))
        archive.writestr(
            "xl/_rels/workbook.bin.rels", f"<Relationships>{''.join(links)}</Relationships>"
        )
        for kind in kinds:
            archive.writestr(f"xl/{kind}s/sheet1.bin", parts[kind])


def test_a_chart_sheet_in_xlsb_is_skipped(tmp_path):
    write_xlsb(path := tmp_path / "data.xlsb", ["chartsheet", "worksheet"])
    assert hglm.read_table(path).to_dict("list") == TABLE
    assert hglm.read_table(path, sheet=0).to_dict("list") == TABLE
    with pytest.raises(FileError, match="no worksheet 'chartsheet'"):
        hglm.read_table(path, sheet="chartsheet")
    write_xlsb(path, ["chartsheet"])
    with pytest.raises(FileError, match="no worksheet, and a chart"):
        hglm.read_table(path)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("rows", [12, 2_000])
@pytest.mark.parametrize("decimals", [0, 2])
@pytest.mark.parametrize("mean", [-9_000, -100, 0, 30])
def test_a_total_of_either_sign_is_found_under_any_label(mean, decimals, rows, first, read):
    amounts = np.random.default_rng(1).normal(mean, 900, rows).round(decimals)
    data = pd.DataFrame({"region": "N", "result": amounts})
    total = pd.DataFrame({"region": ["Jumla"], "result": amounts.sum().round(2)})
    with pytest.warns(DataWarning, match=f"Row {2 if first else rows + 2} .* total"):
        read(pd.concat([total, data] if first else [data, total]))


def test_subtotals_of_both_signs_are_found(read):
    north, south = [-120.5, 30.25, -410.0, -77.1], [250.4, -18.3, 96.0, 12.75]
    results = [*north, sum(north), *south, sum(south)]
    with pytest.warns(DataWarning, match="Rows 6, 11 .* total"):
        read(pd.DataFrame({"region": list("NNNN+SSSS+"), "result": results}))


@pytest.mark.parametrize("label", ["Итого", "合計", "Gesamtergebnis", "Yhteensä:"])
def test_a_short_tables_total_is_found_by_its_word(label, read):
    with pytest.warns(DataWarning, match="Row 4 .* total"):
        read(pd.DataFrame({"region": ["N", "S", label], "result": [-1, -2, -3]}))


def test_signed_codes_and_changes_are_not_taken_for_totals(read):
    rng = np.random.default_rng(0)
    for rows in (9, 30, 300) * 10:
        signs = rng.choice([-1, 1], (rows, 3)) * [1, 0.5, 100]
        data = pd.DataFrame(signs, columns=list("abc"))
        data["change"] = rng.integers(-3, 4, rows)
        data["noise"] = rng.normal(size=rows)
        assert_frame_equal(read(data), data, check_dtype=False)


def test_a_portable_file_of_spss_is_read(tmp_path):
    data = pd.DataFrame({"REGION": ["N", "S", "E"], "PAID": [1.5, -2.0, 0.0]})
    pyreadstat.write_por(data, str(path := tmp_path / "data.por"))
    assert hglm.read_table(path).to_dict("list") == data.to_dict("list")
    path.write_bytes(path.read_bytes()[:480])
    with pytest.raises(FileError, match="SPSS portable"):
        hglm.read_table(path)
