"""COMADRE and COMPADRE. R wrote the files, with the script beside them."""

import bz2
import gzip
import io
import lzma
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import diffpop as dp
from diffpop._errors import DiffpopWarning, InputError
from diffpop.readers import _rdata

FILES = Path(__file__).parent / "databases"
FORMS = ["list.RData", "list_version_2.RData", "list_ascii.RData", "object.RData", "object.rds"]
U, F = [[0.2, 0], [0.5, 0.8]], [[0, 1.5], [0, 0]]


@pytest.fixture(scope="module")
def database():
    return dp.read_matrix_database(FILES / "list.RData")


def assert_same(found, database):
    pd.testing.assert_frame_equal(found.metadata, database.metadata)
    for row in range(len(database)):
        np.testing.assert_equal(tuple(found.record(row)), tuple(database.record(row)))


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_database(name, database):
    found = dp.read_matrix_database(str(FILES / name))
    assert len(found) == 13
    assert found.version == {"Version": "0.0.1", "DateCreated": "Jan_01_2020", "NumberMatrices": 13}
    assert repr(found) == f"<MatrixDatabase: 13 rows of {name}, version 0.0.1; 5 flawed>"
    assert_same(found, database)


def test_the_plain_parser_gives_the_same(database, monkeypatch):
    assert _rdata._remembering_parser() is not None
    monkeypatch.setitem(sys.modules, "rdata.parser._xdr", None)
    assert _rdata._remembering_parser.__wrapped__() is None
    monkeypatch.undo()
    monkeypatch.setattr(_rdata, "_remembering_parser", lambda: None)
    assert_same(dp.read_matrix_database(FILES / "object.RData"), database)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_any_compression_and_an_open_file(pack, database):
    data = gzip.decompress((FILES / "list.RData").read_bytes())
    assert_same(dp.read_matrix_database(io.BytesIO(pack(data))), database)


def test_metadata_keeps_its_types_and_what_is_missing(database):
    table = database.metadata.head(6)
    rows = table.astype(object).where(table.notna(), None).to_dict("list")
    day, month = pd.Timestamp("2020-01-01"), pd.Timestamp("2020-02-01")
    assert rows.pop("SpeciesAccepted")[:2] == ["Exemplum clonal", "Exemplum plain"]
    assert rows == {
        "MatrixID": [101, 102, 103, 104, 105, 106],
        "Class": ["Liliopsida", "Mammalia", None, "Mammalia", "Aves", "Aves"],
        "Authors": ["Muñoz", "Gómez", "Löwe", "Bjørn", None, "NA"],
        "YearPublication": ["2001", "2002", "2003", "2004", "2005", "2006"],
        "ProjectionInterval": ["1", "0.5", None, "1", "1", "1"],
        "Lat": [-28.5, None, 10, 10, 10, 10],
        "StudyDuration": [3, None, 5, 5, 5, 5],
        "Checked": [True, None, False, False, False, False],
        "Sorted": [1.5, 2.5, 3.5, 4.5, 5.5, 6.5],
        "Entered": [day, None, month, month, month, month],
    }
    types = table.dtypes.astype(str)[["Class", "StudyDuration", "Checked", "Lat"]]
    assert types.tolist() == ["category", "Int64", "boolean", "float64"]


def test_a_row_has_its_parts_the_right_way_round(database):
    matrix = database[0]
    assert matrix.stages == ("seed", "pequeña", "≥ 5 cm")
    assert matrix.U.tolist() == [[0.1, 0, 0], [0.3, 0.4, 0.1], [0, 0.3, 0.7]]
    assert matrix.F.tolist() == [[0, 1, 6], [0, 0, 0], [0, 0, 0]]
    assert matrix.C.tolist() == [[0, 0, 0], [0, 0, 0.25], [0, 0, 0]]
    np.testing.assert_allclose(matrix.A, database.record(0).A)
    assert database.record(0).classes["MatrixClassOrganized"] == ("prop", "active", "active")


def test_odd_rows_that_are_sound(database):
    assert database[1].stages == ("young", "adult")
    assert (database[2].U, database[2].A.tolist()) == (None, np.add(U, F).tolist())
    assert database[6].A.tolist() == [[0, 2], [1, 0]]
    assert (database[7].U.tolist(), database[7].stages) == ([[0.5]], ("all",))
    assert database[8].stages == ("adult (1)", "stage 2", "stage 3", "adult (4)")
    assert (database[10].U.tolist(), database[10].C, database[10].stages) == (U, None, ("1.5", "2"))


@pytest.mark.parametrize(
    ("row", "words"),
    [(3, r"unmeasured\) is flawed: missing values in A, F\."), (9, "negative or infinite .* A, U")],
)
def test_a_flawed_matrix_is_refused_by_name(database, row, words):
    with pytest.raises(InputError, match=rf"Row {row} of list.RData \(Exemplum .*{words}"):
        database[row]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (4, r"survival above 1: U\[:, 0\] sums to 1.1\."),
        (5, r"A differs from U \+ F \+ C by up to 0.05\."),
        (12, r"U has shape \(3, 3\)"),
    ],
)
def test_flawed_parts_leave_the_whole_matrix_with_a_warning(database, row, words):
    with pytest.warns(DiffpopWarning, match=words):
        matrix = database[row]
    assert matrix.U is None
    assert matrix.A.tolist() == database.record(row).A.tolist()


def test_stored_arrays_are_reachable_and_cannot_be_changed(database):
    record = database.record(3)
    np.testing.assert_equal(record.F, [[0, np.nan], [0, 0]])
    assert record.U.tolist() == U
    with pytest.raises(ValueError, match="read-only"):
        record.U[0, 0] = 1


def test_iteration_passes_flawed_rows_and_keeps_in_step(database):
    with pytest.warns(DiffpopWarning, match="5 of these 13 rows are flawed.* give None"):
        matrices = list(database)
    flawed = np.flatnonzero(~database.flags.sound).tolist()
    assert [row for row, matrix in enumerate(matrices) if matrix is None] == flawed
    assert matrices[11].U[1, 1] == 1
    assert len(list(database.select(sound=True))) == 8


def test_flags_follow_the_definitions_of_cdb_flag(database):
    """A letter for each row: true, false or NA."""
    letters = {True: "T", False: "."}
    found = {
        name: "".join("?" if pd.isna(flag) else letters[bool(flag)] for flag in column)
        for name, column in database.flags.drop(columns="flaw").items()
    }
    assert found == {
        "sound": "TTT...TTT.TT.",
        "split": "TT.TTTTTTTTTT",
        "sound_A": "TTT.TTTTT.TTT",
        "sound_U": "TT.T.TTTT.TT.",
        "survival_above_one": "..?.T.......?",
        "check_NA_A": "...T.........",
        "check_NA_U": "..T.........T",
        "check_NA_F": "..TT.........",
        "check_NA_C": "..T.......T..",
        "check_zero_U": "..T.........T",
        "check_zero_F": "..TT.........",
        "check_zero_C": ".TTTTTTTTTTTT",
        "check_zero_U_colsum": "..T...T.....T",
        "check_singular_U": "..?........T?",
        "check_component_sum": "TT?TT.TTTTTT.",
        "check_ergodic": "TTT?TTTT.?TTT",
        "check_irreducible": "TTT?TTTT.?TTT",
        "check_primitive": "TTT?TT.T.?TTT",
        "check_surv_gte_1": "..?...T....T?",
    }


def test_a_database_among_other_objects(database):
    with pytest.warns(DiffpopWarning, match="'first' was read, and not 'counts'"):
        assert dp.read_matrix_database(FILES / "workspace.RData")[0].U.tolist() == U
    several = FILES / "several.RData"
    assert dp.read_matrix_database(several, name="first").metadata.MatrixID.tolist() == [102]
    assert dp.read_matrix_database(several, name="none").flags.shape == (0, 20)
    assert_same(dp.read_matrix_database(several, name="tibble"), database)


@pytest.mark.parametrize(
    ("file", "name", "words"),
    [
        ("several.RData", None, "several databases: 'first', 'none'"),
        ("several.RData", "frist", "Did you mean 'first'"),
        ("several.RData", "short", "2 matrices in several.RData, but 3 rows of metadata"),
        ("several.RData", "unmatched", "2 matrices in several.RData, but 1 tables of stages"),
        ("other.RData", None, r"counts \(data.frame of year, count\), double \(function\), long"),
        ("other.RData", "U", r"does not hold a matrix database, but: U \(matrix\)"),
        ("object.rds", "comadre", "has no name"),
        ("raw.rds", None, "a kind of R object that cannot be read"),
        ("write.R", None, "write.R is not a file saved by R"),
        ("absent.RData", None, "There is no file"),
        (".", None, "is a folder"),
    ],
)
def test_files_that_are_not_one_database(file, name, words):
    with pytest.raises(InputError, match=words):
        dp.read_matrix_database(FILES / file, name=name)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (io.BytesIO(), "is empty"),
        (io.BytesIO(b"PK\3\4"), "Unzip it"),
        (io.BytesIO(b"X\n1\n2\n"), "not a file saved by R"),
        (io.BytesIO(gzip.compress(b"year,count\n")), "not a file saved by R"),
        (io.StringIO("text"), "binary mode"),
        (3, "not a int"),
    ],
)
def test_what_is_no_r_file(given, words):
    with pytest.raises(InputError, match=words):
        dp.read_matrix_database(given)


@pytest.mark.parametrize("name", FORMS)
def test_a_file_cut_short_anywhere_is_refused(name):
    packed = (FILES / name).read_bytes()
    for data in (packed, _rdata._unpacked(packed, name)):
        for length in (20, len(data) // 3, len(data) - 9):
            with pytest.raises(InputError, match="cut short or damaged"):
                dp.read_matrix_database(io.BytesIO(data[:length]))


def test_limits_of_size(tmp_path, monkeypatch):
    with (tmp_path / "big.RData").open("wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(InputError, match="larger than the limit of 50 MB"):
        dp.read_matrix_database(tmp_path / "big.RData")
    monkeypatch.setattr(_rdata, "MAX_UNPACKED", 10_000)
    for name in FORMS:
        with pytest.raises(InputError, match=r"unpacks to more than the limit of 0\.01 MB"):
            dp.read_matrix_database(FILES / name)
