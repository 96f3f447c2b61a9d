import numpy as np
import pytest

import diffpop as dp

MESH = dp.data.Mesh((2.0, 3.0), 2, ["$eed"])
U, F = [[0.2, 0, 0], [0.3, 0.4, 0], [0, 0.3, 0.8]], [[0, 0.5, 2], [0, 0, 0.25], [0, 0, 0]]
A = dp.StageMatrix.from_parts(U, F, MESH)


def test_surfaces_are_densities_on_axes_of_size():
    image = dp.plot.kernel(A, "survival").axes[0].images[0]
    assert image.get_array().tolist() == [[0.8, 0], [0.6, 1.6]]
    assert (tuple(image.get_extent()), image.origin) == ((2, 3, 2, 3), "lower")
    figure = dp.plot.elasticities(A)
    figure.canvas.draw()
    hidden = float(figure.axes[0].get_title("left").split()[2])
    assert figure.axes[0].images[0].get_array().sum() / 4 + hidden == pytest.approx(1, abs=1e-3)


def test_the_size_distribution_and_the_counts_each_have_an_area_of_one():
    ax = dp.plot.stage_structure(A, [100, 1, 3]).axes[0]
    assert ax.lines[0].get_xdata().tolist() == [2.25, 2.75]
    assert ax.lines[0].get_ydata().sum() / 2 == pytest.approx(1)
    assert ax.patches[0].get_data().values.tolist() == [0.5, 1.5]


def test_a_matrix_with_no_sizes_is_refused():
    with pytest.raises(dp.InputError, match="needs sizes"):
        dp.plot.kernel(np.eye(2))
