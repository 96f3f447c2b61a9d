"""The table of life-history traits, against the functions for one matrix and a NumPy loop."""

import runpy
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop import matrix as m
from diffpop._errors import DiffpopWarning, InputError

ROOT = Path(__file__).parents[2]
TRAITS = slice("growth_rate", "reproduction_shape")
U = np.array([[0.2, 0, 0], [0.4, 0.5, 0.1], [0, 0.3, 0.85]])
F = np.array([[0, 0.5, 2.0], [0, 0, 0.1], [0, 0, 0]])
R0 = np.linalg.eigvals(F @ np.linalg.inv(np.eye(3) - U)).real.max()
# Survival, reproduction, and the words of the note.
AWKWARD = [
    (U, F, "^$"),
    (U, F / R0, "^$"),
    (U, F / R0 * (1 + 1e-9), "^$"),
    (U, F / R0 * 1.01, "^$"),
    (U, 0 * F, "only survival; the cohort never breeds"),
    (0 * U, 0 * F, "the growth rate is 0"),
    (U * [0.001, 1, 1], F, "too few ages with deaths.*too few fertile ages"),
    (np.diag([0.5, 0.5], -1), F * [[0, 0, 2], [0] * 3, [0] * 3], "^too few fertile ages"),
    ([[0.2, 0, 0], [0.4, 0.5, 0], [0, 0.3, 1]], F, "some never die"),
    ([[0.2, 0, 0], [0.4, 0.5, 0], [0, 0.3, 1]], F * [1, 3, 0], "not ergodic.*some never die"),
    ([[0.2, 0, 0], [0.005, 0, 1], [0, 1, 0]], F, "some never die"),
    ([[0.2, 0, 0], [0.4, 0.5, 0], [0, 0.3, 0.99999]], F, "lives beyond 65,536 steps"),
    ([[0.2, 0, 0], [0.4, 0.5, 0], [0, 0.3, 0.999]], F, "^$"),
    (np.diag([0.5, 0.5, 0]), np.diag([0.7, 0.7, 0]), "not ergodic"),
]


@pytest.fixture(scope="module")
def database():
    return dp.read_matrix_database(ROOT / "tests/readers/databases/list.RData")


def test_each_trait_is_that_of_its_function():
    matrices = [dp.StageMatrix.from_parts(U, F) for U, F, _ in AWKWARD]
    starts = [1] + [0] * (len(matrices) - 1)
    table = m.life_history_traits(matrices, start=starts, threshold=0.02)
    with warnings.catch_warnings(action="ignore", category=DiffpopWarning):
        for position, (name, found) in enumerate(table.loc[:, TRAITS].items()):
            ends = {"threshold": 0.02} if name == "longevity" or "shape" in name else {}
            wanted = [
                getattr(m, name)(matrix, **({"start": start, **ends} if position > 3 else {}))
                for matrix, start in zip(matrices, starts, strict=True)
            ]
            np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12, err_msg=name)
    for row, (*_, words) in enumerate(AWKWARD):
        assert table.note.str.contains(words)[row], (row, table.note[row])
    assert (table.note[table.loc[:, TRAITS].isna().any(axis=1)] != "").all()


def test_two_separate_stationary_populations_have_no_generation_time():
    table = m.life_history_traits(
        [dp.StageMatrix.from_parts(np.diag([0.5, 0.75]), np.diag([0.5, 0.25]))]
    )
    assert np.isnan(table.generation_time[0])
    assert "a repeated root" in table.note[0]


def test_a_decline_hidden_by_a_stage_that_never_dies_is_noted():
    U, F = [[0.5, 0], [0.25, 1]], [[0.4999, 0], [0, 0]]
    row = m.life_history_traits([dp.StageMatrix.from_parts(U, F)]).loc[0]
    assert (row.growth_rate, row.generation_time) == (1, np.inf)
    assert row.note == "reducible; the growth rate is only survival; some never die"


def test_any_sizes_in_float64_with_no_compilation(compilations, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/benchmarks")
    monkeypatch.setattr("diffpop.matrix.traits._STACK_ENTRIES", 500)
    benchmark = runpy.run_path(str(ROOT / "examples/benchmarks/databases.py"))
    matrices = [*benchmark["made_up"](150), benchmark["life_cycle"](np.random.default_rng(1), 60)]
    with jax.enable_x64(False):
        table = m.life_history_traits(matrices)
    assert compilations == []
    wanted = [benchmark["with_numpy"](matrix.U, matrix.F) for matrix in matrices]
    np.testing.assert_allclose(table[benchmark["TRAITS"]], wanted, rtol=1e-8, atol=1e-12)


def test_flawed_rows_are_nan_with_their_reason_and_stop_no_other(database):
    with pytest.warns(DiffpopWarning, match="5 of these 13 matrices are flawed"):
        table = m.life_history_traits(database)
    traits = table.loc[:, TRAITS]
    assert traits.isna().all(axis=1).tolist() == (~table.sound).tolist()
    assert table.flaw[3] == "missing values in A, F"
    assert table.species[3] == "Exemplum unmeasured"
    np.testing.assert_equal(table.projection_interval[:3].tolist(), [1, 0.5, np.nan])
    assert table.growth_rate[0] == pytest.approx(abs(np.linalg.eigvals(database[0].A)).max())
    assert traits.loc[10].tolist() == traits.loc[1].tolist()
    assert traits.loc[2].dropna().tolist() == traits.loc[1].tolist()[:2]
    assert table.note[2] == "not split into survival and reproduction"
    assert not table.ergodic[8]
    # One stage, with survival 0.5 and fertility 0.7.
    assert traits.loc[7].tolist()[:6] == pytest.approx(
        [1.2, np.inf, 1.4, np.log(1.4) / np.log(1.2), 2, 2]
    )


def test_partial_gives_only_what_a_sound_matrix_supports(database):
    with pytest.warns(DiffpopWarning, match="some of their traits are given"):
        table = m.life_history_traits(database, partial=True)
    traits = table.loc[:, TRAITS]
    assert traits.notna().sum(axis=1)[[3, 4, 5, 9, 12]].tolist() == [5, 2, 7, 0, 2]
    assert table.life_expectancy[3] == table.life_expectancy[1] == pytest.approx(4.375)
    assert not table.sound[3]


def test_starts(database):
    rows = database[[0, 1, 7]]
    active = m.life_history_traits(rows, start="active")
    assert active.start.tolist() == [1, 0, 0]
    assert active.life_expectancy[0] == pytest.approx(4)
    second = m.life_history_traits(rows, start=1)
    assert second.life_expectancy.isna().tolist() == [False, False, True]
    assert (second.note[2], second.growth_rate[2]) == ("no such start", pytest.approx(1.2))


def test_an_empty_selection_and_a_stack_of_plain_matrices(database):
    assert m.life_history_traits(database[:0]).shape == (0, 22)
    table = m.life_history_traits(np.array([[[0, 2], [0.5, 0]], [[0, 8], [0.5, 0]]]))
    np.testing.assert_allclose(table[["growth_rate", "damping_ratio"]], [[1, 1], [2, 1]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "seed"}, "position or 'active'"),
        ({"start": 0.5}, "position or 'active'"),
        ({"start": [0, 1]}, "2 stages, for 13 matrices"),
        ({"threshold": 0}, "above 0"),
    ],
)
def test_bad_input(database, options, words):
    with pytest.raises(InputError, match=words):
        m.life_history_traits(database, **options)
