import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import diffpop as dp

CASES = Path(__file__).with_name("cases")
A = [[0, 0.25, 1.5], [0.8, 0.5, 0], [0, 0.25, 0.95]]
STAGES = ("calf", "young", "adult")
BARE = "0,0.25,1.5\n0.8,0.5,0\n0,0.25,0.95\n"
BODY = "calf,0,0.25,1.5\nyoung,0.8,0.5,0\nadult,0,0.25,0.95\n"
NAMED = ",calf,young,adult\n" + BODY
U, F = ",calf,adult\ncalf,0,0\nadult,0.8,0.9\n", ",calf,adult\ncalf,0,0.4\nadult,0,0\n"


def read(text, **options):
    return dp.read_matrix(io.StringIO(text), **options)


WITH_NAMES = {
    "both": NAMED,
    "above": "calf,young,adult\n" + BARE,
    "beside": BODY,
    "no corner": "calf,young,adult\n" + BODY,
    "decimal commas": NAMED.replace(",", ";").replace(".", ","),
    "spaces": NAMED.replace(",", "  "),
    "percentages": NAMED.replace("0.8", "80%").replace("0.5", "1/2"),
    "columns reordered": "to\\from,adult,Calf,young\ncalf,1.5,0,0.25\nyoung,0,0.8,0.5\n"
    "adult,0.95,0,0.25",
    "names on the right": "adult,young,calf,\n1.5,0.25,0,calf\n0,0.5,0.8,young\n0.95,0.25,0,adult",
    "titles and totals": "Rhino, 2008\n\n" + NAMED + "Total,0.8,1,2.45\n\nlambda,1.2\nSource: us",
    "a vector beside": ",calf,young,adult,N0\n" + BODY.replace("\n", ",10\n"),
    "a blank row": NAMED.replace("\nadult", "\n\nadult"),
    "write.csv": '"","V1","V2","V3"\n' + BODY,
}
WITHOUT = {
    "bare": BARE,
    "savetxt": "# a b c\n" + BARE.replace(",", " "),
    "printed by R": "  [,1] [,2] [,3]\n[1,] 0 0.25 1.5\n[2,] 0.8 0.5 0\n[3,] 0 0.25 0.95",
    "double spaced": BARE.replace("\n", "\n\n"),
    "numbered columns": "0,1,2\n" + BARE,
    "numbered rows": '"","V1","V2","V3"\n1,0,0.25,1.5\n2,0.8,0.5,0\n3,0,0.25,0.95',
}


@pytest.mark.parametrize("text", WITH_NAMES.values(), ids=WITH_NAMES)
def test_with_names(text):
    matrix = read(text)
    assert_array_equal(np.asarray(matrix), A)
    assert matrix.stages == STAGES


@pytest.mark.parametrize("text", WITHOUT.values(), ids=WITHOUT)
def test_without_names(text):
    matrix = read(text)
    assert_array_equal(np.asarray(matrix), A)
    assert matrix.stages == ("stage 1", "stage 2", "stage 3")


def test_a_title_does_not_cut_the_columns_below_it():
    assert read('"Parc national, été"\n\n0.0 0.0\n0.0 0.5').A.tolist() == [[0, 0], [0, 0.5]]


def test_data_frames():
    for frame in (pd.DataFrame(A), pd.DataFrame(A, STAGES, STAGES), read(NAMED).table()):
        assert_array_equal(np.asarray(dp.read_matrix(frame)), A)


def test_ages_as_names():
    matrix = read("age,1,2\n1,0,3\n2,0.6,0.9")
    assert (matrix.stages, matrix.A.tolist()) == (("1", "2"), [[0, 3], [0.6, 0.9]])


def test_blanks_are_zeros_where_names_mark_the_edges():
    with pytest.warns(dp.DiffpopWarning, match=r"read as 0 \(3 of them\)"):
        matrix = read(",calf,young,adult\ncalf,,0.25,1.5\nyoung,0.8,0.5\nadult,-,0.25,0.95")
    assert_array_equal(matrix.A, A)


def test_inside_a_larger_sheet(save):
    rows = [
        [None, None, *STAGES],
        *([None, name, *row] for name, row in zip(STAGES, A, strict=True)),
    ]
    counts = [["Year", "Count"], *([year, 5] for year in range(1990, 1998))]
    path = save({"About": [["Rhino"]], "Model": [["Updated", 2008], [], *rows, [], *counts]})
    assert_array_equal(dp.read_matrix(path).A, A)


def test_survival_and_reproduction_apart(save):
    pairs = zip(f"U{U}".splitlines(), f"F{F}".splitlines(), strict=True)
    sheets = {"matF": [[0, 0.4], [0, 0]], "matU": [[0, 0], [0.8, 0.9]]}
    for matrix in (
        read(f"Survival\n{U}\nFecundity\n{F}"),
        read(f"U{U}F{F}A,calf,adult\ncalf,0,0.4\nadult,0.8,0.9"),
        read("\n".join(f"{left},,{right}" for left, right in pairs)),
        read(U, reproduction=save(",adult,calf\nadult,0,0\ncalf,0.4,0")),
        dp.read_matrix(save(sheets)),
    ):
        assert matrix.U.tolist() == [[0, 0], [0.8, 0.9]]
        assert matrix.F.tolist() == [[0, 0.4], [0, 0]]


def test_options_decide():
    two = f"Wet\n{U}\nDry\n{F}"
    assert read(two, cells="B8:C9").A.tolist() == read(two, cells="a7:c9").A.tolist()
    assert read(two, cells="B8:C9")["calf", "adult"] == 0.4
    assert_array_equal(read("from\\to" + NAMED, rows="from").A.T, A)
    assert read("0;1,250\n1;0", decimal="comma").A[0, 1] == 1.25


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"Wet\n{U}\nDry\n{F}", r"B3:C4 \('Wet'\), B8:C9 \('Dry'\). Choose one with --cells"),
        (f"U{U}F{F}A{U}", "is not the sum"),
        (f"U{U.replace('calf,0,0', 'calf,0,0.5')}F{F}", "adds up to more than 1"),
        ("from\\to" + NAMED, "stage left.*--rows"),
        (",,To,\n,,a,b\nFrom,a,0,1\n,b,.5,.5", "stage left.*--rows"),
        (",a,b\na,0,1\nb,.5,.5\nDead,.5,.5", "3 rows and 2 columns"),
        ("0;1,250\n1;0", "--decimal"),
        (BARE + "0,0,1", "4 rows and 3 columns"),
        (NAMED.rpartition("adult,")[0], "2 rows and 3 columns"),
        (NAMED + "old,0,0,0.1", "4 rows and 3 columns"),
        (NAMED.replace("0.5", "O.5"), "line 3: 'O.5' in column C is not a number"),
        (NAMED.replace("0.5", "NA"), "line 3: the entry in column C is missing"),
        (BARE.replace("0.5", ""), "line 2: the entry in column B is missing"),
        (BARE.replace("0.5", "-0.5"), "line 2: '-0.5' in column B is negative"),
        (",a,b,c\nb,1,0,0\na,0,1,0\nd,0,0,1", "Give both the same names"),
        (",,,2\n.3,,,\n,,.5,.1\n,,.2,.9", "Write 0"),
        ("lambda,1.05", "no square block"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(dp.InputError, match=message):
        read(text)


def growth(matrix):
    return max(abs(np.linalg.eigvals(matrix.A)))


@pytest.mark.parametrize("top", ["0,1,2,3", "3,1,2,3", "NA,1,2,3", "0,0,1,2", ",1,2,3", "to,1,2,3"])
def test_stage_numbers_are_not_entries(top):
    text = (CASES / "matrix_numbered.csv").read_text().replace("0,1,2,3", top)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken as the same stages")
        assert growth(read(text)) == pytest.approx(1.148851, abs=1e-6)


def test_stage_numbers_as_numpy_saves_them():
    np.savetxt(file := io.StringIO(), np.loadtxt(CASES / "matrix_numbered.csv", delimiter=","))
    assert growth(read(file.getvalue())) == pytest.approx(1.148851, abs=1e-6)


@pytest.mark.parametrize(
    "text", ["0,1,2\n0.5,0,0\n0,0.5,0", "0,0,1\n0,0.5,0\n1,0.3,0", "0.5,0.1,0.2\n0.1,0,0\n0.2,0,0"]
)
def test_entries_are_not_stage_numbers(text):
    assert_array_equal(read(text).A, np.loadtxt(io.StringIO(text), delimiter=","))


def test_means_and_deviations_are_both_offered():
    path = CASES / "means_and_sds.txt"
    with pytest.raises(dp.InputError, match=r"A6:C8 \(from 0.0 0.0 0.6\), A11:C13"):
        dp.read_matrix(path)
    assert growth(dp.read_matrix(path, cells="A6:C8")) == pytest.approx(1.11855, abs=1e-5)
    with pytest.raises(dp.InputError, match="several matrices"):
        read(f"Survival\n{U}\nFecundity SD\n{F}")
    sparse = ",1.2,2\n0.5,,\n,0.7,0.8\n"
    for text in (f"Mean\n{sparse}\nSD\n{BARE}", f"# mean\n{BARE}# sd\n{BARE}"):
        with pytest.raises(dp.InputError, match="several matrices: A2:C4"):
            read(text)
    with pytest.raises(dp.InputError, match="A2:C3 has 2 rows"):
        read(f"Mean\n0,1,2\n0.5,0,0\n\nSD\n{BARE}")
    with pytest.warns(dp.DiffpopWarning, match="that of errors"):
        read(f"Standard deviations\n{NAMED}")
    with pytest.warns(dp.DiffpopWarning, match="A5:C10 .* is not square"):
        read(f"{BARE}\n{BARE}{BARE}")


def test_a_matrix_that_looks_transposed():
    with pytest.warns(dp.DiffpopWarning, match="looks transposed.*--rows from"):
        turned = dp.read_matrix(CASES / "transposed.csv")
    assert_array_equal(dp.read_matrix(CASES / "transposed.csv", rows="from").A, turned.A.T)
    assert_array_equal(dp.read_matrix(CASES / "transposed.csv", rows="to").A, turned.A)
    with pytest.warns(dp.DiffpopWarning, match="needs its % sign"):
        read("0,1.2,2\n50,0,0\n0,70,80")
    plant = [[0, 0, 0, 300], [0.9, 0, 0, 0], [0.01, 0.02, 0.1, 3], [0.01, 0, 0.4, 0]]
    for matrix in (A, plant, [[0, 3], [0.6, 0.9]], dp.datasets.load("great_fish_mm1").A):
        assert_array_equal(dp.read_matrix(pd.DataFrame(matrix)).A, matrix)
        with pytest.warns(dp.DiffpopWarning, match="looks transposed"):
            dp.read_matrix(pd.DataFrame(matrix).T)


def test_rows_and_columns_named_differently():
    with pytest.warns(dp.DiffpopWarning, match="taken as the same stages"):
        assert_array_equal(read(NAMED.replace("adult\n", "adlut\n")).A, A)
