import jax
import numpy as np
import pytest

from diffpop import InputError, matrix
from diffpop.data.stage_matrix import StageMatrix

U, F, STAGES = [[0, 0], [0.5, 0.75]], [[0, 1], [0, 0]], ("calf", "cow")


def test_names_and_parts_pass_through_jit():
    A = jax.jit(lambda A: A)(StageMatrix.from_parts(StageMatrix(U, STAGES), F))
    assert A.stages == STAGES
    assert np.asarray(A).tolist() == [[0, 1], [0.5, 0.75]]
    assert A["cow", "calf"] == A.table().loc["cow", "calf"] == 0.5


def test_clones_count_as_reproduction():
    A = StageMatrix.from_parts(U, F, STAGES, C=[[0, 0.5], [0, 0]])
    assert np.asarray(A).tolist() == [[0, 1.5], [0.5, 0.75]]
    # A calf spends two steps as a cow.
    assert matrix.net_reproductive_rate(A) == pytest.approx(3)
    table = matrix.sensitivity_table(matrix.growth_rate, A)
    assert table.elasticity["F: cow → calf"] == pytest.approx(2 * table.elasticity["C: cow → calf"])
    with pytest.raises(InputError, match="U has 2 stages, but C has 1"):
        StageMatrix.from_parts(U, F, C=[[1]])


@pytest.mark.parametrize(
    ("U", "stages", "message"),
    [
        ([[0, -1], [0, 0]], STAGES, r"U\[0, 1\] \(from 'cow' to 'calf'\) must be"),
        ([[0, 0], [np.nan, 0]], STAGES, r"U\[1, 0\] .* is missing"),
        ([[0, "x"], [0, 0]], None, r"U\[0, 1\] must be a number"),
        ([[0.6, 0], [0.6, 0]], STAGES, "Survival from 'calf' adds up to more than 1"),
        (U, ["cow", "cow"], "Two stages are called 'cow'"),
        (U, ["cow"], "2 stages, but 1 names"),
    ],
)
def test_faults_are_named(U, stages, message):
    with pytest.raises(InputError, match=message):
        StageMatrix.from_parts(U, F, stages)
