import io

import numpy as np
import pandas as pd
import pytest

import diffpop as dp


def read(text, name="birds.csv", **options):
    file = io.BytesIO(text.encode())
    file.name = name
    return dp.read_captures(file, **options)


def rows(found):
    texts = ["".join("." if np.isnan(x) else f"{x:.0f}" for x in row) for row in found.values]
    return list(zip(texts, found.animals, found.lost, found.age, found.group, strict=True))


def test_a_mark_file_with_comments_groups_losses_and_gaps():
    text = "/* Two groups;\r\n males first */\r\n/* A1 */ 0110 3 0;\r\n1.01\t0 -2 ; 1000 0 0;\r\n"
    for name in ("birds.inp", "birds.txt"):
        assert rows(read(text, name)) == [("0110", 3, 0, 0, "1"), ("1.01", 2, 1, 0, "2")]
    assert rows(read(text, "birds.inp").of_group(2)) == [("1.01", 2, 1, 0, "2")]


def test_covariates_are_never_taken_for_frequencies():
    text = "110 1 23;\n011 2 25;\n"
    with pytest.raises(dp.InputError, match=r"groups or covariates.*groups="):
        read(text, "birds.inp")
    found = read(text, "birds.inp", groups=1)
    assert found.animals.tolist() == [1, 2]
    assert "not used" in found.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "ch,freq,Age,sex\n011,4,0,F\n110,-1,2,M\n",
        "Rings\n\nCapture history;Birds;Age at marking;Sex\n'011;4;0;F\n110;-1;2;M\nSum;3\n",
        "ring,2001,2002,2003,n,age,group\nA,0,1,1,4,0,F\nB,1,1,0,-1,2,M\n",
        "y1\ty2\ty3\tanimals\tage\tsex\n0\t1\t1\t4\t0\tF\n1\t1\t0\t-1\t2\tM\n",
        "```\nsex,2003,2002,2001,n,age\nF,1.0,1,0,4,0\nM,0,1,1,-1,2\n```\n",
    ],
)
def test_tables_as_people_write_them(text):
    assert rows(read(text)) == [("011", 4, 0, 0, "F"), ("110", 1, 1, 2, "M")]


def test_a_data_frame_and_ages_from_one():
    frame = pd.DataFrame({"history": ["011", "110"], "age": [1, 2]})
    with pytest.raises(dp.InputError, match="youngest=1"):
        dp.read_captures(frame)
    assert dp.read_captures(frame, youngest=1).age.tolist() == [0, 1]


def test_a_marked_row_is_read_or_warned_of():
    assert len(read("ch,n\n011,4\n*110,7\n").animals) == 2
    with pytest.warns(dp.DiffpopWarning, match="hold numbers: line 3"):
        assert len(read("ch,n\n011,4\n#1100,7\n").animals) == 1


def test_a_column_that_may_hold_frequencies_is_not_passed_over():
    text = "ch,shrikes\n011,4\n110,7\n"
    with pytest.warns(dp.DiffpopWarning, match=r"one animal.*'shrikes'"):
        read(text)
    assert read(text, animals="shrikes").animals.tolist() == [4, 7]


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("110 1;\n\n01 1;\n", "a.inp", "a.inp: line 3: '01' has 2 occasions"),
        ("110 1\n011 1;\n", "a.inp", "line 1: a record is"),
        ("110 1;\n011 1\n", "a.inp", "line 2: a record is"),
        ("110 1;\n0A1 1;\n", "a.inp", "line 2: '0A1' is not a history"),
        ("110 1;\n/* open\n011 1;\n", "a.inp", "line 2: a comment starts"),
        ("110 1.5;\n", "a.inp", "line 1: a frequency must be a whole"),
        ("/* none */", "a.inp", "holds no capture histories"),
        ("ch,n\n110,1\n11,2\n", "a.csv", "line 3: .*leading zeros"),
        ("ch,n\n110.0,1\n101.0,2\n", "a.csv", "ends in '.0'"),
        ("ch,n,age\ninf,1,0\n101,2,0\n", "a.csv", "line 2: 'inf' is not a history"),
        ("ch,n\n110,1\n000,2\n", "a.csv", "line 3: .*no capture"),
        ("ch,n\n110,1\n011,\n", "a.csv", "line 3: .*not a whole number"),
        ("2001,2002,2004\n1,0,1\n", "a.csv", "must follow each other"),
        ("id,y1,y2\nA,1,\nB,1,1\n", "a.csv", "line 2: 'y2' must be 1 if seen"),
        ("year,count\n2001,5\n", "a.csv", "no column of capture histories"),
    ],
)
def test_faults_name_the_file_and_the_line(text, name, message):
    with pytest.raises(dp.InputError, match=message):
        read(text, name)
