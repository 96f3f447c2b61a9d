import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import diffpop as dp


@pytest.mark.parametrize("name", dp.datasets.names())
def test_each_table_loads_as_pandas_reads_it_and_is_credited(name):
    loaded = dp.datasets.load(name)
    plain = pd.read_csv(dp.datasets.path(name), index_col=0 if "_mm" in name else None)
    if isinstance(loaded, dp.Surveys):
        loaded = loaded.table()
    assert_array_equal(np.asarray(loaded), plain.to_numpy())
    assert f"`{name}`" in dp.datasets.__doc__


def test_the_white_rhino_surveys_to_1996_are_the_eight_published():
    surveys = dp.datasets.load("hluhluwe_white_rhino").until(1996)
    assert (len(surveys), surveys.made.sum(), surveys.count[0]) == (24, 8, 2230)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(dp.InputError, match="Did you mean 'hluhluwe_black_rhino'"):
        dp.datasets.load("hluhluwe_black")
