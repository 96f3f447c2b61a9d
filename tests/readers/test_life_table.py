import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffpop as dp
from diffpop.data import read_life_table

HEAD = "class,female_survival,male_survival,births\n"


def read(text):
    return read_life_table(io.StringIO(text))


def test_the_bundled_table():
    path = dp.datasets.path("generic_rhino_life_table")
    for table in (read_life_table(path), read_life_table(pd.read_csv(path))):
        assert table.classes == tuple("123456789")
        assert table.survival.tolist() == [[0.95] * 8 + [0.6], [0.9] * 8 + [0.6]]
        assert table.births.tolist() == [0, 0.3, *[0.95] * 6, 0.5]
        assert table.weights.tolist() == [[0.5] + [0.75] * 8, [0.5] + [1] * 8]
        assert table.initial.tolist() == [[10, 9, 8, 7, 6, 5, 4, 3, 4]] * 2


SAME = {
    "unsorted": "Rhino\n\n" + HEAD + "2,0.95,0.9,0.3\n1,0.8,0.7,0\nMean,0.9,0.8,0.15",
    "males first": "Age;Male survival;Female survival;Young / female\n"
    "0-3;0,7;0,8;0\n3-6;0,9;0,95;0,3",
    "percentages": "Stage,Survival F (%),Survival M (%),Fecundity\ncalf,80,70,0\nadult,95%,90,0.3",
    "mortality": "age,female mortality,male mortality,births\n0,0.2,0.3,0\n1,0.05,0.1,0.3",
    "a sex column": "sex,age,survival,births\nM,1,0.7,\nM,2,0.9,\nF,1,0.8,0\nF,2,0.95,0.3",
    "classes across": "class,1,2\nfemale survival,0.8,0.95\nmale survival,0.7,0.9\nbirths,0,0.3",
    "units": HEAD + "years,chance,chance,calves\n1,0.8,0.7,0\n2,0.95,0.9,0.3",
    "a rule": HEAD + "-,-,-,-\n1,0.8,0.7,0\n2,0.95,0.9,0.3",
    "no classes": "female_survival,male_survival,births\n0.8,0.7,0\n0.95,0.9,0.3",
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_the_same_as_a_clean_file(text):
    table = read(text)
    assert_allclose(table.survival, [[0.8, 0.95], [0.7, 0.9]])
    assert table.births.tolist() == [0, 0.3]
    assert table.weights is table.initial is None


def test_one_sex_and_unused_columns():
    with pytest.warns(dp.DiffpopWarning, match="daughters"):
        table = read("x,lx,px,mx\n0,1,0.5,0\n1,0.5,0.8,0.6")
    assert table.survival.tolist() == [[0.5, 0.8]]
    assert table.notes[-1] == "Columns not used: 'lx'."


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "1,95,0.9,0", "line 2: '95' in 'female_survival' must be from 0 to 1"),
        (HEAD + "1,0.9,,0", "line 2: 'male_survival' is missing"),
        (HEAD + "1,0.9,0.9,0\n1,0.9,0.9,0", "line 3: '1' repeats line 2"),
        (HEAD + "1,1,1,0\n2,1,1,0\n4,1,1,0", "line 4: class 4 follows 2"),
        (HEAD + "calf,1,1,0\nyoung,,,\nadult,1,1,0", "line 3: 'female_survival' is missing"),
        ("age,lx,births\n0,1,0\n1,0.5,1", "survival from birth"),
        ("age,survival\n0,1", "no column holds females' births"),
        ("age,male survival,births\n0,1,0", "no survival for females"),
        ("age,survival,px,births\n0,1,1,0", "any of 'survival', 'px'"),
        (HEAD.replace("\n", ",initial\n") + "1,1,1,0,10", "each sex or both"),
        ("year,count\n1998,5", "headed 'survival'"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(dp.InputError, match=message):
        read(text)
