"""Encodings, workbooks and limits of size, which every reader shares."""

import datetime
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import diffpop as dp
from diffpop.data import read_populations
from diffpop.readers.text import MAX_BYTES, decode_text

ROWS = [["Year", "Count", "Removals"], [1998, 2230, 4], [1999, None, 0], [2000, 950, 12]]
CLEAN = np.array(ROWS[1:], dtype=float)


def zipped(parts):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return data.getvalue()


def ods(rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "calcext")
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="Counts">{rows}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def ods_row(cells, repeats=1):
    def cell(value):
        if isinstance(value, str):
            text = f"<text:p>{value}</text:p>"
            return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'
        number = "" if value is None else f'office:value-type="float" office:value="{value}"'
        return f"<table:table-cell {number}/>"

    filler = '<table:table-cell table:number-columns-repeated="1000"/>'
    start = f'<table:table-row table:number-rows-repeated="{repeats}">'
    return f"{start}{''.join(map(cell, cells))}{filler}</table:table-row>"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings(save, encoding, end):
    text = f"Réserve;Année;Effectif{end}Forêt;1998;2\xa0230{end}"
    surveys = dp.read_surveys(save(text.encode(encoding)))
    assert (surveys.population, surveys.time, surveys.count) == ("Forêt", 1998, 2230)
    assert ("cp1252" in surveys.notes[0]) == (encoding == "cp1252")


def test_other_code_pages(save):
    text = "Учёт численности зубров в заповеднике\nГод;Численность\n1998;50\n"
    assert decode_text(text.encode("cp1251"), "a") == text
    path = save("site,year,n\nBiałowieża,1998,50".encode("cp1250"))
    assert dp.read_surveys(path, encoding="cp1250").population == "Białowieża"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        ("Forêt é è\n".encode() + b"\xe9", None, "line 2 is not text in utf-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\1\2", None, "not a text file"),
        (b"a", "klingon", "not a known encoding"),
    ],
)
def test_what_is_not_text(data, encoding, message):
    with pytest.raises(dp.InputError, match=message):
        decode_text(data, "a.csv", encoding)


def test_missing_files(tmp_path):
    with pytest.raises(dp.InputError, match="There is no file"):
        dp.read_surveys(tmp_path / "park.csv")
    with pytest.raises(dp.InputError, match="is a folder"):
        dp.read_surveys(tmp_path)


def test_xlsx_with_the_data_on_a_later_sheet(save):
    sheets = {
        "About": [["Column", "Meaning"], ["Year", "When"], ["Count", "How many"]],
        "Rain": [["Year", "Rainfall"], [1998, 700]],
        "Counts": [["Rhino"], [], *([None, *row] for row in ROWS)],
    }
    surveys = dp.read_surveys(save(sheets, "misnamed.csv"))
    assert_array_equal(surveys.table(), CLEAN)
    assert surveys.notes[0] == "Read sheet 'Counts'. Sheets not used: 'About', 'Rain'."
    assert surveys.labels[0] == "row 4 of sheet 'Counts'"


def test_xls_and_ods(save):
    assert_array_equal(dp.read_surveys(Path(__file__).with_name("park.xls")).table(), CLEAN)
    padded = ods("".join(map(ods_row, ROWS)) + ods_row([], repeats=1_000_000))
    assert_array_equal(dp.read_surveys(save(padded, "park.ods")).table(), CLEAN)


def test_two_plausible_sheets(save):
    path = save({"White": ROWS, "Black": [["Year", "Count"], [datetime.date(2000, 7, 2), 5]]})
    with pytest.raises(dp.InputError, match=r"'White', 'Black'\. Choose one with --sheet"):
        dp.read_surveys(path)
    assert dp.read_surveys(path, sheet="black").time == 2000.5
    assert len(dp.read_surveys(path, sheet=1)) == 3
    with pytest.raises(dp.InputError, match="no sheet 'Grey'"):
        dp.read_surveys(path, sheet="Grey")


def test_a_faulty_sheet_is_not_passed_over(save):
    path = save({"Old": ROWS, "New": [["Year", "Count", "Estimate"], [1998, 1, 2]]})
    with pytest.raises(dp.InputError, match="several sheets"):
        dp.read_surveys(path)


@pytest.mark.parametrize(("cell", "shown"), [("#REF!", "#REF!"), ("=B2*2", "no saved value")])
def test_a_failed_formula_is_not_a_blank(save, cell, shown):
    with pytest.raises(dp.InputError, match=f"row 5: .*{shown}"):
        dp.read_surveys(save({"Counts": [*ROWS, [2001, cell, 0]]}))


def test_a_failed_formula_in_an_ods_file(save):
    failed = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    rows = "".join(map(ods_row, ROWS)).replace(
        "<table:table-cell />", f"<table:table-cell {failed}/>"
    )
    with pytest.raises(dp.InputError, match="row 3: 'a failed formula' in 'Count'"):
        dp.read_surveys(save(ods(rows)))


def test_merged_names_and_hidden_sheets(save):
    rows = [["Site", "Year", "N"], ["A", 1998, 1], [None, 1999, 2], ["B", 1998, 3]]
    path = save({"Counts": rows, "Old": ROWS})
    book = openpyxl.load_workbook(path)
    book["Counts"].merge_cells("A2:A3")
    book["Old"].sheet_state = "hidden"
    book.save(path)
    assert {name: len(each) for name, each in read_populations(path).items()} == {"A": 2, "B": 1}


def test_damaged_workbooks(save):
    whole = save({"Counts": ROWS}).read_bytes()
    for data in (whole[:-200], Path(__file__).with_name("park.xls").read_bytes()[:700]):
        with pytest.raises(dp.InputError, match="cannot be read as a workbook"):
            dp.read_surveys(save(data))
    with pytest.raises(dp.InputError, match="not an xlsx or ods workbook"):
        dp.read_surveys(save(zipped({"word/document.xml": "<a/>"})))


@pytest.mark.parametrize(
    "content",
    [
        lambda: b"1" * (MAX_BYTES + 1),
        lambda: "1998,5\n" * 1_000_001,
        lambda: "1," * 6000,
        lambda: zipped({"xl/workbook.xml": b" " * 50_000_001}),
        lambda: ods(ods_row([1, 2], repeats=900_000)),
        lambda: ods(ods_row(['<text:s text:c="90000000"/>'])),
        lambda: {"Counts": [["x" * 30_000]] * 2000},
    ],
    ids=["bytes", "lines", "columns", "unpacked", "repeats", "spaces", "shared text"],
)
def test_limits_of_size(save, content):
    with pytest.raises(dp.InputError, match="limit of"):
        dp.read_surveys(save(content()))


def test_a_stray_cell_far_from_the_table(save):
    path = save({"Counts": ROWS, "Other": ROWS})
    book = openpyxl.load_workbook(path)
    book["Other"]["Z90000"] = "x"
    book["Counts"]["Z90000"].number_format = "0.0"
    book.save(path)
    with pytest.raises(dp.InputError, match="'Other' reaches 90,000 rows by 26 columns"):
        dp.read_surveys(path)
    assert_array_equal(dp.read_surveys(path, sheet="Counts").table(), CLEAN)
