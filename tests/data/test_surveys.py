import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import diffpop as dp


def test_rows_are_sorted_together():
    surveys = dp.Surveys(
        [2002, 2000, 2001],
        [3, 1, None],
        [0.3, 0.1, None],
        [6, 4, 5],
        covariates={"soi": [-1, 2, 0]},
    )
    assert_array_equal(
        surveys.table(), [[2000, 1, 0.1, 4, 2], [2001, np.nan, np.nan, 5, 0], [2002, 3, 0.3, 6, -1]]
    )
    assert surveys.where(0) == "row 2 (time 2000)"
    assert surveys.since(2001).covariates["soi"].tolist() == [0, -1]
    assert surveys.until(2001).made.tolist() == [True, False]
    assert pickle.loads(pickle.dumps(surveys)).covariates["soi"].tolist() == [2, 0, -1]


def test_a_masked_count_is_no_survey():
    surveys = dp.Surveys([1, 2], np.ma.masked_equal([5, -9], -9))
    assert surveys.made.tolist() == [True, False]


@pytest.mark.parametrize(("survey_at", "lost"), [(0, 10), (0.25, 8), (0.5, 6), (1, 2)])
def test_losses_between_surveys_follow_the_time_of_year(survey_at, lost):
    surveys = dp.Surveys([2000, 2001], [50, 50], removals=[10, 2], survey_at=survey_at)
    assert surveys.losses_between(2000, 2001) == lost


def test_kinds_of_loss():
    kinds = {"mortalities": 1, "poached": 2, "removals": 4, "introductions": 8}
    surveys = dp.Surveys([2000, 2001], [50, 50], **{kind: [n, n] for kind, n in kinds.items()})
    assert surveys.losses_between(2000, 2001) == -1
    assert surveys.losses_between(2000, 2001, "poached", "removals") == 6
    assert surveys.without("mortalities", "poached").losses_between(2000, 2001) == -4
    with pytest.raises(dp.InputError, match="Did you mean 'poached'"):
        surveys.without("poach")


def test_dated_surveys_need_no_time_of_year():
    yearly = dp.Surveys([2000.25, 2001.75], [50, 50], removals=[8, 4], survey_at=0)
    assert yearly.losses_between(2000.25, 2001.75) == 0.75 * 8 + 0.75 * 4
    twice = dp.Surveys([2000.0, 2000.5, 2001.0], [50, 50, 50], removals=[0, 3, 5])
    assert_allclose(twice.losses_between(twice.time[:-1], twice.time[1:]), [3, 5])


def test_gaps_in_the_losses_are_warned_of():
    with pytest.warns(dp.DiffpopWarning) as caught:
        surveys = dp.Surveys([2000, 2001, 2005], [5, 6, 7], removals=[None, 2, 2], survey_at=1)
    assert [str(each.message) for each in caught] == [
        "Blank removals count as none: 2000.",
        "Years with no row count as having no losses: 2002 to 2004.",
    ]
    assert surveys.losses_between(1999, 2005) == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count": [5, -1]}, r"row 2 \(time 2001\): count must be finite and not negative"),
        ({"time": [2000, 2000]}, "row 2 .* repeats the time of row 1"),
        ({"time": [2000, None]}, "row 2 has no time"),
        ({"count": [5, "many"]}, "row 2: count must be a number"),
        ({"count": [None, None]}, "every count is blank"),
        ({"se": [1]}, "se has 1 rows, but time has 2"),
        ({"removals": [0, np.inf]}, "row 2 .* removals must be finite"),
        ({"time": np.array(["2000", "2001"], "datetime64[Y]")}, "holds dates"),
        ({"survey_at": 6}, "fraction of the year"),
        ({"covariates": {"rain": [1, np.inf]}}, "row 2 .* rain must be finite"),
        ({"covariates": {"count": [1, 2]}}, "cannot be called 'count'"),
        ({"covariates": [1, 2]}, "must map names"),
        ({"labels": ["one"]}, "1 labels for 2 rows"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(dp.InputError, match=message):
        dp.Surveys(**{"time": [2000, 2001], "count": [5, 6], **changes})


def test_an_empty_period_is_refused():
    with pytest.raises(dp.InputError, match="no surveys up to 1990"):
        dp.Surveys([2000], [5]).until(1990)
