"""The columns that the Assessment tab shows are those that the reader uses."""

import io

import openpyxl

from diffpop.app._columns import read
from diffpop.app._question import Question, blamed, reworded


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
    fault = reworded(read(question.upload()).fault)
    assert "the menus above the columns" in fault
    assert "--" not in fault
    assert roles(question)["Translocated"] == ""
    choose(question, "Translocated", "introductions")
    assert read(question.upload()).surveys.introductions.tolist() == [2, 3]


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
    assert reworded(reading.fault).endswith("Choose one with “Sheet”.")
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
    message = "If it is in thousands, say so with --unit 1000 (unit= in Python)."
    assert blamed(message) == "unit"
    assert reworded(message) == "If it is in thousands, say so with “Unit” set to 1000."
    assert reworded("risk must be between 0 and 1") == "Acceptable risk must be between 0 and 1"
