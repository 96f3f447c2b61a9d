"""The columns that the Assessment tab shows are those that the reader uses."""

import io
import re
from pathlib import Path

import jax
import openpyxl
import pytest

import diffpop as dp
from diffpop._options import options_spelled
from diffpop.app import _columns
from diffpop.app._question import Question, blamed, in_form

read = options_spelled(in_form)(_columns.read)


def opened(content):
    question = Question()
    question.open("park.csv", content if isinstance(content, bytes) else content.encode())
    return question


def roles(question):
    return {column.name: column.role for column in read(question.upload()).columns}


def choose(question, column, role):
    question.apply({"action": "role", "field": column, "value": role})


def test_a_column_can_be_given_another_role():
    question = opened("Year,Count,Deaths,Rain,Rain\n2000,50,2,7,1\n2001,55,3,9,4\n")
    expected = {"Year": "time", "Count": "count", "Deaths": "mortalities"}
    assert roles(question) == expected | {"column D": "ignore", "column E": "ignore"}
    question.apply({"action": "confirm"})
    choose(question, "Deaths", "ignore")
    choose(question, "column E", "removals")
    assert not question.confirmed
    surveys = read(question.upload()).surveys
    assert (surveys.mortalities, surveys.removals.tolist()) == (None, [1, 4])
    choose(question, "Count", "count")
    choose(question, "column D", "count")
    assert roles(question)["Count"] == "ignore"
    assert read(question.upload()).surveys.count.tolist() == [7, 9]


def test_losses_of_an_unclear_kind_wait_for_a_choice():
    question = opened("Year,Count,Translocated\n2000,50,2\n2001,55,3\n")
    assert "“Removed” in the menu above 'Translocated'" in read(question.upload()).fault
    assert roles(question)["Translocated"] == ""
    choose(question, "Translocated", "introductions")
    assert read(question.upload()).surveys.introductions.tolist() == [2, 3]


def test_mixed_losses_are_asked_about_in_the_apps_terms():
    question = opened((Path(__file__).parents[1] / "readers/cases/loss_mixed.csv").read_bytes())
    assert "use “Removed” in the menus above 'Sold' and 'Hunted'." in read(question.upload()).fault
    assert list(roles(question).values()) == ["time", "count", "", "", ""]
    for column in ("Sold", "Hunted", "Donated"):
        choose(question, column, "removals")
    assert read(question.upload()).surveys.removals.tolist() == [10, 10, 12]


def test_a_doubted_column_is_added_to_the_one_that_was_read():
    question = opened("Year,Count,Sold,Speared\n2000,50,2,1\n2001,55,3,4\n")
    with pytest.warns(dp.DiffpopWarning, match="“Not used” in the menu above 'Speared'"):
        assert roles(question)["Speared"] == "doubted"
    choose(question, "Speared", "removals")
    assert read(question.upload()).surveys.removals.tolist() == [3, 7]


@pytest.mark.parametrize(
    "text",
    [
        *("year,count,estimate\n1998,1,2", "year,rain\n1998,7", "site,count\nA,5\nB,6"),
        *("year;count\n1998;2,230", "date,count\n03/04/1998,5", "year,count,lower,upper\n1,5,6,9"),
        *("year,count,total deaths,poached\n1998,5,2,1", "site,year,count\nA,1,5\n,2,6\nB,1,7"),
        *("site,year,count\nA,1,5\nB,1,6", "camp,year,count\nA,1,5\nA,2,6\nB,1,7\nB,2,8"),
        *("year,count,se,sem\n1,5,1,1", "year,season,count\n1,2,5", "é è ê\n1\udce9"),
    ],
)
def test_no_question_names_a_flag_or_an_argument(text):
    fault = read(opened(text.encode(errors="surrogateescape")).upload()).fault
    assert re.search("“.+”", fault)
    assert not re.search(r"--|Python|\w=", fault)


def test_years_under_an_unknown_heading():
    question = opened("Rain,Trip,Count\n700,1,50\n650,2,55\n820,3,61\n")
    assert "Trip" in read(question.upload()).headings
    choose(question, "", "Trip")
    assert read(question.upload()).surveys.time.tolist() == [1, 2, 3]


def test_a_sheet_and_a_population_are_offered():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, base in (("Rhino", 10), ("Lion", 30)):
        sheet = book.create_sheet(name)
        sheet.append(["Site", "Year", "Count"])
        for offset, site in enumerate(("North", "South")):
            for year in (2000, 2001):
                sheet.append([site, year, base + offset])
    book.save(file)
    question = opened(file.getvalue())
    reading = read(question.upload())
    assert reading.sheets == ["Rhino", "Lion"]
    assert reading.fault.endswith("Choose one with “Sheet”.")
    question.apply({"action": "option", "field": "sheet", "value": "Lion"})
    assert read(question.upload()).populations == ["North", "South"]
    question.apply({"action": "option", "field": "population", "value": "South"})
    assert read(question.upload()).surveys.count.tolist() == [31, 31]


def test_settings_start_at_the_librarys_defaults_and_keep_their_mistakes():
    question = opened("Year,Count\n2000,50\n")
    question.apply({"field": "max_rate", "value": "15%"})
    question.apply({"field": "years", "value": "2.5"})
    values, faults = question.values()
    assert (values["risk"], values["floor"], values["max_rate"]) == (0.05, 0.5, 0.15)
    assert faults == {"years": "2.5 must be a whole number."}
    assert question.texts["years"] == "2.5"


def test_the_workflows_messages_are_put_in_the_forms_words():
    with options_spelled(in_form), pytest.raises(dp.InputError) as caught:
        dp.assess(dp.Surveys([1, 2, 3], [1.5, 2.5, 3]), key=jax.random.key(0))
    assert "say so with “Unit” set to 1000," in str(caught.value)
    assert blamed(str(caught.value))[0] == "unit"
    assert blamed("risk must be below 1") == ("risk", "Acceptable risk must be below 1")
