import io
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffpop as dp
from diffpop.data import read_life_table

HEAD = "class,female_survival,male_survival,births\n"


CASES = Path(__file__).with_name("cases")


def read(text, **options):
    return read_life_table(io.StringIO(text), **options)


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


TEXTBOOK = {
    "survivorship": (CASES / "life_lx.csv").read_text(),
    "numbers alive": "x,nx,bx\n0,1000,0\n1,500,0.8\n2,300,1.5\n3,100,1.2\n4,0,",
    "S(x)": "x,S(x),b(x)\n0,500,0\n1,250,0.8\n2,150,1.5\n3,50,1.2\n4,0,0",
    "in words": "Age (years),Number alive at start of year,Number of deaths,Female offspring\n"
    "0-1,50,25,0\n1-2,25,10,0.8\n2-3,15,10,1.5\n3-4,5,5,1.2\n4-5,0,,",
    "every column": "x,ax,lx,dx,qx,Lx,Tx,ex,Fx,mx,lxmx,x lx mx\n0,10,1,5,.5,.75,1,1,0,0,0,0\n"
    "1,5,.5,2,.4,.4,1,1,4,.8,.4,.4\n2,3,.3,2,2/3,.2,1,1,4.5,1.5,.45,.9\n"
    "3,1,.1,1,1,.05,1,1,1.2,1.2,.12,.36\n4,0,0,-,-,0,0,-,0,0,0,0\nSum,,,,,,,,,,.97,1.66",
    "lx beside Lx": "x,Lx,lx,mx\n0,.75,1,0\n1,.4,.5,.8\n2,.2,.3,1.5\n3,.05,.1,1.2\n4,0,0,0",
    "per thousand": "x,1000qx,lx,mx\n0,500,1000,0\n1,400,500,.8\n2,667,300,1.5\n"
    "3,1000,100,1.2\n4,,0,",
    "percent surviving": "age,% surviving,mx\n0,100,0\n1,50,.8\n2,30,1.5\n3,10,1.2\n4,0,0",
    "across": "age,0,1,2,3,4\nlx,1,.5,.3,.1,0\nmx,0,.8,1.5,1.2,0",
    "commented headings": "# x lx mx\n0 1 0\n1 .5 .8\n*2 .3 1.5\n3 .1 1.2\n4 0 0",
}


@pytest.mark.parametrize("text", TEXTBOOK.values(), ids=TEXTBOOK)
def test_tables_as_textbooks_print_them(text):
    with pytest.warns(dp.DiffpopWarning, match="daughters"):
        table = read(text)
    assert_allclose(table.survival, [[0.5, 0.6, 1 / 3, 0]])
    assert table.births.tolist() == [0, 0.8, 1.5, 1.2]


def test_fec_and_an_interval_between_births():
    assert read_life_table(CASES / "life_fec.csv").births.tolist() == [0, 0.1, 0.4]
    given = {"birth_interval": "Birth interval"}
    assert_allclose(
        read_life_table(CASES / "birth_interval.csv", columns=given).births, [0, 1 / 3, 0.4]
    )
    assert read("age,px,births,birth interval\n0,1,0.5,2").births == 0.5


@pytest.mark.parametrize(
    ("text", "warning", "survival"),
    [
        ("age,px,fec\n0,0.5,0\n1,,1", "last class, so none do", [0.5, 0]),
        ("age,qx,fec\n0,0.5,0\n1,-,1", "last class, so none do", [0.5, 0]),
        ("age,lx,fec\n0,1,0\n1,0.5,1", "last class, so none do", [0.5, 0]),
        ("age,px,fec\n0,0.5,-\n1,0.8,1", "read as no births", [0.5, 0.8]),
        ("age,px,fec\n0,0.5,0\n1,0.8,1\n# 2,0.9,1", "hold numbers: line 4", [0.5, 0.8]),
        ("age,survival,fec\n0,1,0\n1,0.5,1\n2,0.2,1", "falls from 1", [1, 0.5, 0.2]),
    ],
)
def test_what_was_assumed_is_warned_of(text, warning, survival):
    with pytest.warns(dp.DiffpopWarning, match=warning):
        assert read(text).survival.tolist() == [survival]


def test_two_cohorts():
    table = read("age,lx females,lx males,fec\n0,1,1,0\n1,0.5,0.4,1\n2,0.2,0,1\n3,0,0,0")
    assert_allclose(table.survival, [[0.5, 0.4, 0], [0.4, 0, 0]])


def test_columns_decide():
    text = "Ika,Elossa,Uros,Poikaset,px\n0,0.5,0.4,0,0.1\n1,0.8,0.7,2,0.1"
    given = {"classes": "ika", "survival": ["Elossa", "Uros"], "births": "Poikaset"}
    table = read(text, columns=given)
    assert (table.survival.tolist(), table.births.tolist()) == ([[0.5, 0.8], [0.4, 0.7]], [0, 2])
    cohort = read("age,left\n0,8\n1,2\n2,0", columns={"alive": "left", "births": None})
    assert (cohort.survival.tolist(), cohort.births.tolist()) == ([[0.25, 0]], [0, 0])
    assert read("age,survival,px,births\n0,1,0.5,0", columns={"ignore": "px"}).survival == 1
    with pytest.raises(dp.InputError, match="Did you mean 'births'"):
        read(text, columns={"survival": "px", "birth": "Poikaset"})
    with pytest.raises(dp.InputError, match="just one of survival, mortality"):
        read(text, columns={"survival": "px", "mortality": "Uros"})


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
        ("age,lx,births\n0,1,0\n1,0.5,1\n2,0.6,1", "line 4: 'lx' rises"),
        ("age,lx,births\n0,1,0\n1,,1\n2,0.2,1", "line 3: 'lx' is missing"),
        ("age,survival,births\n0,0.5,1\n1,0.5,\n2,0.5,1", "line 3: 'births' is missing"),
        ("age,Sx,births\n0,95,0\n1,90,1", "'95' in 'Sx' must be from 0 to 1"),
        ("age,px,Calving interval\n0,1,0", "time between births.*'birth_interval'"),
        ("age,px,Births every (yrs)\n0,1,3", "time between births"),
        ("age,px,Births per 100 females\n0,1,50", "no column holds females' births"),
        ("age,Cumulative mortality,fec\n0,0,0\n1,0.5,1", "headed 'survival'"),
        ("age,px,fec\n0-1,1,0\n1-2,1,0\n2-5,1,0\n5-10,1,1", "class 5-10 follows 2-5"),
        ("age,px,Years between births\n0,1,0", "time between births"),
        ("age,px,Age at first birth\n0,1,4", "no column holds females' births"),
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
