import numpy as np
import pandas as pd
import pytest

import diffpop as dp

TABLE = pd.DataFrame(
    {
        "elasticity": [0.5, -7.0, np.nan, 3.0],
        "elasticity_se": [0.1, 0.2, np.nan, 0.5],
        "note": ["", "", "no derivative", "for an increase"],
    },
    ["small", "$birth$", "limit", "quota"],
)


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_bars_are_in_order_of_size_and_nothing_is_hidden():
    figure = dp.plot.sensitivities(TABLE, most=2)
    figure.canvas.draw()
    (ax,) = figure.axes
    assert [bar.get_width() for bar in ax.patches] == [-7, 3]
    assert names(ax) == [r"\$birth\$", "quota (for an increase)"]
    assert ax.collections[0].get_segments()[1][:, 0] == pytest.approx([2.02, 3.98], abs=1e-3)
    assert ax.get_xlabel().splitlines()[1:] == ["Not shown: 1 smaller.", "No elasticity: limit."]


def test_a_table_with_nothing_to_draw():
    figure = dp.plot.sensitivities(TABLE.assign(elasticity=np.nan))
    figure.canvas.draw()
    assert "small, \\$birth\\$, limit and 1 more" in figure.axes[0].get_xlabel()


def test_global_shares():
    table = pd.DataFrame({"first": [0.1, 0.6], "total": [0.3, 0.8]}, ["a", "b"])
    (ax,) = dp.plot.global_sensitivity(table).axes
    assert names(ax) == ["b", "a"]
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.6, 0.1, 0.8, 0.3])
    with pytest.raises(dp.InputError, match="global_sensitivity"):
        dp.plot.global_sensitivity(TABLE)
