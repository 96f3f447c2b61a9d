import jax
import numpy as np
import pandas as pd
import pytest

import diffpop as dp
from diffpop._errors import DiffpopWarning, InputError
from diffpop.data.matrix_database import Record


@pytest.fixture
def database():
    metadata = {
        "SpeciesAccepted": ["Aa", "Bb", "Cc", "Dd", "Ee"],
        "Class": pd.Categorical(["Aves", "Mammalia", None, "Mammalia", "Reptilia"]),
        "ProjectionInterval": ["1", "0.5", "1.0", None, "NDY"],
        "Years": pd.array([3, None, 5, 8, 1], "Int64"),
    }
    return dp.MatrixDatabase([[[0.1]], [[0.2]], [[0.3]], [[np.nan]], [[0.5]]], metadata)


@pytest.mark.parametrize(
    ("conditions", "rows"),
    [
        ({"Class": "Mammalia"}, [1, 3]),
        ({"Class": ["Aves", None]}, [0, 2]),
        ({"Class": "Mammalia", "sound": True}, [1]),
        ({"ProjectionInterval": 1}, [0, 2]),
        ({"ProjectionInterval": "1"}, [0]),
        ({"Years": lambda years: years > 2}, [0, 2, 3]),
        ({"Years": range(4)}, [0, 4]),
        ({"check_ergodic": True}, [0, 1, 2, 4]),
        ({"check_ergodic": False}, []),
    ],
)
def test_selection_by_columns(database, conditions, rows):
    chosen = database.select(**conditions)
    assert chosen.source_rows.tolist() == rows
    assert chosen.metadata.SpeciesAccepted.tolist() == list(database.metadata.SpeciesAccepted[rows])
    assert chosen.metadata.index.tolist() == chosen.flags.index.tolist() == list(range(len(rows)))
    assert chosen.flags.sound.tolist() == [row != 3 for row in rows]
    for position, row in enumerate(rows):
        assert chosen.record(position) is database.record(row)


def test_selection_by_rows(database):
    years = database.metadata.Years
    for rows, wanted in [
        (years > 4, [2, 3]),
        (years.sort_values(ascending=False) > 4, [2, 3]),
        ([True, False, None, False, True], [0, 4]),
        (np.arange(5) < 2, [0, 1]),
        ([4, -5], [4, 0]),
        (database.metadata.query("Class == 'Aves'").index, [0]),
        (slice(None, None, -2), [4, 2, 0]),
        ([], []),
    ]:
        assert database[rows].source_rows.tolist() == wanted
    assert database[1:].select([3, 0, 1], sound=True).source_rows.tolist() == [4, 1, 2]
    assert database[np.int64(-1)].A.tolist() == [[0.5]]


def test_a_selection_names_the_row_that_it_came_from(database):
    with pytest.raises(InputError, match=r"Row 1 of the matrices \(Dd, row 3 before selection\)"):
        database.select(Class="Mammalia")[1]


def test_changing_the_metadata_cannot_part_it_from_the_matrices(database):
    database.metadata = database.metadata.sort_values("Years")
    assert database.select(SpeciesAccepted="Ee")[0].A.tolist() == [[0.5]]
    database.metadata = database.metadata.dropna()
    with pytest.raises(InputError, match="indexed by this database's 5 rows"):
        database.select(SpeciesAccepted="Ee")


def test_a_misspelt_value_is_pointed_out(database):
    with pytest.warns(DiffpopWarning, match="No row has 'Mamalia'.* Did you mean 'Mammalia'"):
        assert len(database.select(Class="Mamalia")) == 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda db: db[5], "There is no row 5"),
        (lambda db: db["Aa"], "A row is a whole number"),
        (lambda db: db[True], "A row is a whole number"),
        (lambda db: db[[True, False]], "2 values, for 5 rows"),
        (lambda db: db[:2][db.metadata.Years > 2], "indexed by this database's 2 rows"),
        (lambda db: db.select(class_="Aves"), "Did you mean 'Class'"),
        (lambda db: db.select(Years="3"), "Years holds no text"),
        (lambda db: db.select("Aves"), "a mask, a list or a slice"),
        (lambda db: dp.MatrixDatabase(db[0]), "not one StageMatrix"),
        (lambda db: dp.MatrixDatabase([[0, 1], [1, 0]]), r"matrices\[0\] must be a matrix"),
        (lambda db: dp.MatrixDatabase([[["a"]]]), "matrix of numbers"),
        (lambda db: jax.jit(lambda A: dp.MatrixDatabase([A]))(np.eye(2)), "not traced by JAX"),
        (lambda db: dp.MatrixDatabase([db[0]], db.metadata), "1 matrices .* but 5 rows"),
    ],
)
def test_bad_input(database, call, words):
    with pytest.raises(InputError, match=words):
        call(database)


def test_flaws_of_plain_matrices():
    flaws = dp.MatrixDatabase([None, [[1, 2]], [[np.inf]], [[0]]]).flags.flaw.tolist()
    assert flaws == [
        "missing values in A",
        "A has shape (1, 2), and is not a square matrix",
        "negative or infinite values in A",
        "",
    ]


def test_a_missing_part_is_zero_only_if_it_is_clonal_and_the_rest_add_up():
    def flaw(*parts):
        record = Record(*(np.array([[part]], float) for part in parts), {})
        return dp.MatrixDatabase([record]).flags.flaw[0]

    assert flaw(0.9, 0.5, 0.4, None) == ""
    assert flaw(1.0, 0.5, 0.4, None) == "missing values in C"
    assert flaw(0.5, 0.5, None, 0) == "missing values in F"


def test_numbering_a_repeated_name_makes_no_new_repeat():
    record = Record(*[np.eye(3)] * 4, {"MatrixClassAuthor": ["a", "a", "a (1)"]})
    assert record.stages == ("a (1) (1)", "a (2)", "a (1) (3)")


def test_structure_agrees_with_diagnose():
    random = np.random.default_rng(0)
    matrices = [
        random.choice([0, 0.5, 1], (size, size), p=[0.6, 0.2, 0.2])
        for size in random.integers(1, 6, 200)
    ]
    # Wielandt's matrix is the slowest of its size to become positive.
    wielandt = np.roll(np.eye(6), 1, 0)
    wielandt[1, -1] = 1
    matrices.append(wielandt)
    flags, facts = dp.MatrixDatabase(matrices).flags, list(map(dp.matrix.diagnose, matrices))
    for name in ("irreducible", "primitive", "ergodic"):
        assert flags[f"check_{name}"].tolist() == [getattr(one, name) for one in facts]
    assert (flags.check_ergodic & ~flags.check_irreducible).sum() > 10


def test_a_selection_that_was_probably_meant_otherwise_is_not_silent():
    metadata = {"Lat": [-5, 1, 9], "Step": ["1", "2", "1"], "Day": pd.date_range("2020", periods=3)}
    database = dp.MatrixDatabase([[[0.9]]] * 3, metadata)
    assert database.select(Day="2020-01-02").source_rows.tolist() == [1]
    with pytest.warns(DiffpopWarning, match="For a range, give a function"):
        database.select(Lat=(-50, 0))
    with pytest.raises(InputError, match="mask of 0s and 1s"):
        database.select([1, 0, 1])
    with pytest.raises(InputError, match="The test of Step failed"):
        database.select(Step=lambda step: step < 2)
