import io

import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch
from numpy.testing import assert_allclose

from diffpop.data.stage_matrix import StageMatrix
from diffpop.plot import matrix as plot

pytestmark = pytest.mark.usefixtures("x64")

# The growth rate is 1, with stable structure (1/2, 1/2).
A = StageMatrix.from_parts([[0, 0], [0.5, 0.5]], [[0, 1], [0, 0]], [r"$\calf$", "cow"])


def test_life_cycle_draws_each_entry_and_keeps_names_literal():
    figure = plot.life_cycle(A)
    figure.savefig(io.BytesIO(), format="png")
    (ax,) = figure.axes
    arrows = [patch for patch in ax.patches if isinstance(patch, FancyArrowPatch)]
    assert [arrow.get_linestyle() for arrow in arrows] == ["-", "--"]
    assert [text.get_text() for text in ax.texts] == ["0.5", "0.5", "1", r"\$\calf\$", "cow"]


def test_elasticities():
    shown = plot.elasticities(A).axes[0].images[0].get_array()
    assert_allclose(shown.filled(-1), [[-1, 1 / 3], [1 / 3, 1 / 3]])


def test_structure():
    bars = plot.stage_structure(A, {"cow": 3, r"$\calf$": 1}).axes[0].patches
    assert_allclose([bar.get_height() for bar in bars], [0.5, 0.5, 0.25, 0.75])


def test_envelope():
    path = plot.transient_envelope(A, [10, 0]).axes[0].lines[-1].get_ydata()
    assert_allclose(np.take(path, [0, 1, 2, -1]), [1, 0.5, 0.75, 2 / 3])
