import jax
import numpy as np
import pytest

from diffpop import InputError
from diffpop.data.mesh import Mesh

MESH = Mesh((0, 2), 4, ["seed"])


def test_sizes_pick_classes_after_the_discrete_stages():
    assert MESH.stages == ("seed", "size 0.25", "size 0.75", "size 1.25", "size 1.75")
    assert list(MESH.classes(0.75, 1.75)) == [2, 3]
    assert MESH.between(0.25, 1.0).tolist() == [0, 0.5, 1, 0, 0]
    assert MESH.classify([0, 0.4, 1.1, 2]).tolist() == [0, 2, 0, 1, 1]


@pytest.mark.parametrize("size", [0.6, 1.0])
def test_a_size_limit_has_the_slope_of_its_class(size):
    assert jax.grad(lambda size: MESH.between(size).sum())(size) == -2


def test_midpoints_have_names_of_their_own_at_any_scale():
    for limits in ((-1e-6, 1e-6), (1e6, 1e6 + 1), (0, 1e9), (-0.5, 0.5)):
        assert len(set(Mesh(limits, 1001).stages)) == 1001


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MESH.classify([1, 2.5]), r"sizes\[1\] is 2.5, outside the limits"),
        (lambda: MESH.classify([np.nan]), r"sizes\[0\] must be a finite number"),
        (lambda: MESH.between(3), "outside the limits"),
        (lambda: MESH.classes(3), "No class of size"),
        (lambda: MESH.between(2, 1), "lower must not be above upper"),
    ],
)
def test_sizes_that_fit_no_class_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
