"""A survey table's columns and rows are read for what they hold, or are named in a warning."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import diffpop as dp

CASES = Path(__file__).with_name("cases")
COUNTS, SMALL = [210, 224, 231, 250], [12, 7, 31, 9]


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def read(text, **options):
    return dp.read_surveys(io.StringIO(text), **options)


def beside(heading, values=SMALL):
    return table(**{"Year": range(2001, 2005), "Count": COUNTS, heading: values})


def quietly(text, **options):
    with warnings.catch_warnings(action="ignore", category=dp.DiffpopWarning):
        return read(text, **options)


KINDS = {
    "poached": "Snared|Illegally killed|Poacher kills|Braconnage|Lost to poaching|No. snared",
    "mortalities": "Drowned|Road kills|Predation|Starved|Fatalities|Carcases found|Fallwild",
    "removals": "Trophies|Cropped|Slaughtered|Landings|Hunter harvest|Sold to hunters|Jagdstrecke",
    "introductions": "Purchased|Bought|Brought in|Acquisitions|Supplemented|Calves purchased",
}


@pytest.mark.parametrize("kind", KINDS)
def test_everyday_headings_are_read(kind):
    for heading in KINDS[kind].split("|"):
        assert {k: v.tolist() for k, v in read(beside(heading)).losses.items()} == {kind: SMALL}


@pytest.mark.parametrize(
    "heading",
    [
        *("Speared", "Escaped", "Missing", "Lions", "Anthrax", "Poachers", "PAC", "Bag", "Zz", ""),
        *("Left the area", "Washed away by rain", "Bulls darted", "Quota", "Snares removed"),
        *("Number darted", "Given to zoos", "Poaching incidents", "Cumulative removals", "Change"),
    ],
)
def test_any_other_column_that_could_be_a_loss_is_warned_of(heading):
    name = repr(heading) if heading else "column C"
    with pytest.warns(dp.DiffpopWarning, match=f"Not used: {name}.*--column"):
        surveys = read(beside(heading), count="Count")
    assert surveys.losses == {}
    assert surveys.since(2002).warnings == surveys.cautions == surveys.warnings
    key = heading or "column C"
    assert read(beside(heading), columns={"ignore": key}).warnings == ()
    assert read(beside(heading), columns={"poached": key}).poached.tolist() == SMALL


@pytest.mark.parametrize(
    "values", [[30.5, 60.2, 41, 7.5], [None, 60.5, None, None], [-3, 0, -9, 0]]
)
def test_a_loss_may_be_an_average_or_written_with_its_sign(values):
    with pytest.warns(dp.DiffpopWarning, match="Not used: 'Annual take'"):
        read(beside("Annual take", values))
    with pytest.raises(dp.InputError, match="'Shot' may hold"):
        read(beside("Shot", values))


@pytest.mark.parametrize(
    "heading",
    [
        *("Reintroduced to Akagera", "Purchased by farmers", "Sold to us", "Lions removed"),
        *("Carcass weight", "Dead trees", "Hay purchased", "Harvest (kg)", "Deer harvest"),
        *("Recommended harvest", "Catch limit", "Poaching patrols", "Human deaths", "Age at death"),
    ],
)
def test_a_known_word_among_others_is_not_trusted_in_silence(heading):
    with pytest.warns(dp.DiffpopWarning, match=re.escape(heading)):
        read(beside(heading))
    assert read(beside(heading), columns={"removals": heading}).warnings == ()


def test_a_release_elsewhere_is_no_introduction():
    with pytest.raises(dp.InputError, match="'Released elsewhere' may hold removals"):
        read(beside("Released elsewhere"))
    assert read("Year,Elk,Elk harvest\n2001,50,4").removals == 4


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Year,Elephants,Number of waterholes\n2001,200,30", "from 'Number of w.*not 'Elephants'"),
        ("Year,Type,Number\n2001,Count,205\n2002,Culled,60", "Not used: 'Type'"),
        ("Year,Count,Notes\n2001,205,wet\n2002,160,60 sold to Kruger", "Not used: 'Notes'"),
        ("Year,Count\n2001,200\n\nWhite rhino\n2004,20", "both sides of line 4 .'White rhino'"),
    ],
)
def test_other_doubts(text, warning):
    with pytest.warns(dp.DiffpopWarning, match=warning):
        read(text)


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        *((name, SMALL) for name in ("Rainfall (mm)", "Observers", "Flight hours", "Calves")),
        *((name, SMALL) for name in ("Poachers arrested", "Area (km2)", "Births", "Herds")),
        ("No.", [1, 2, 3, 4]),
        ("Hares", [5200, 6100, 4800, 5500]),
        ("Immigrant ancestry", [0, 0.05, 0.11, 0.19]),
        ("Speared", [0, 0, 0, 0]),
        ("Removals source", ["log", "log", "2003 report", "log"]),
        ("Pilot", ["A", "B", "A", "C"]),
    ],
)
def test_what_could_be_no_loss_is_only_noted(heading, values):
    surveys = read(beside(heading, values))
    assert (surveys.count.tolist(), surveys.losses) == (COUNTS, {})
    assert surveys.notes[1] == f"Columns not used: {heading!r}."


@pytest.mark.parametrize("values", [[0.03, 0.02, 0, 0.04], ["3%"] * 4, ["some", "many", "", "few"]])
def test_rates_and_words_under_the_heading_of_a_loss(values):
    with pytest.warns(dp.DiffpopWarning, match="Not used: 'Deaths'"):
        assert read(beside("Deaths", values)).losses == {}


def test_fractions_are_losses_where_the_counts_are_in_millions():
    surveys = read("year,Nhat,catch\n1960,0.263,0\n1961,1.444,0.04")
    assert surveys.removals.tolist() == [0, 0.04]


def test_a_loss_belongs_to_the_species_that_it_names():
    text = table(year=[1, 2], wolves=[20, 22], moose=[540, 560], **{"moose harvest": [12, 15]})
    assert quietly(text, count="moose").removals.tolist() == [12, 15]
    with pytest.warns(dp.DiffpopWarning, match="'moose harvest'"):
        assert read(text, count="wolves").losses == {}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("calf_count", {}, {"count": [100, 110, 120]}),
        ("poachers_arrested", {}, {"count": [500, 510, 505]}),
        ("source_column", {}, {"count": [200, 214, 221], "removals": [5, 8, 6]}),
        ("many_columns", {"count": "lynx"}, {"count": [31, 34, 33]}),
        ("unnamed_years", {}, {"time": [2001, 2002, 2003, 2004, 2005, 2006], "count": [50]}),
        ("star_year", {}, {"count": [190, 200, 204, 210], "removals": [5, 60, 6, 2]}),
        ("hash_rows", {}, {"time": [2001, 2002, 2003], "count": [190, 200, 204]}),
        ("stray_control", {}, {"count": [50, 54, 53, 59, 63]}),
        ("purchased", {}, {"count": [102], "introductions": [10, 11, 12]}),
        ("snared", {}, {"count": [487], "removals": [23], "poached": [0]}),
    ],
)
def test_cases(name, options, expected):
    found = dp.read_surveys(CASES / f"{name}.csv", **options).table()
    assert set(found) == {"time", *expected}
    assert {key: found[key].tolist()[: len(values)] for key, values in expected.items()} == expected


@pytest.mark.parametrize(
    ("headings", "message"),
    [
        ("Calf count,Rhinos", "any of 'Calf count', 'Rhinos'"),
        ("Total adults,Total calves", "any of 'Total adults', 'Total calves'"),
        ("Number speared,Rhinos", "any of 'Number speared', 'Rhinos'"),
        ("Human population,Elephants", "any of 'Human population', 'Elephants'"),
        ("Count in survey area,Wind", "any of 'Count in survey area', 'Wind'"),
        ("Number of visitors,Staff count", "no column holds counts"),
    ],
)
def test_a_part_is_not_taken_for_the_whole(headings, message):
    with pytest.raises(dp.InputError, match=message):
        read(f"Year,{headings}\n2001,10,100\n2002,13,110")


def test_the_whole_is_found_beside_parts_and_people():
    for headings in ("Number of hunters,Deer", "Female count,Population", "Pups,Herd size"):
        assert quietly(f"Year,{headings}\n2001,10,100\n2002,13,110").count.tolist() == [100, 110]


@pytest.mark.parametrize(
    ("heading", "warning"), [("Adult females", "those animals alone"), ("cpue", "an index")]
)
def test_a_lone_part_or_index_is_read_with_a_warning(heading, warning):
    text = f"Year,{heading},Catch\n2001,44,1\n2002,47,2"
    with pytest.warns(dp.DiffpopWarning, match=warning):
        assert read(text).count.tolist() == [44, 47]
    assert read(text, count=heading).warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        "t,Vuosi,N\n1,2001,1850\n2,2002,1920\n3,2004,1990",
        "Year,AD,N\n0,2001,1850\n1,2002,1920\n2,2004,1990",
        "Rhinos,When\n1850,2001\n1920,2002\n1990,2004",
        "Census,Rhinos\n2001,1850\n2002,1920\n2004,1990",
        "Season,When,N\nwet,2001,1850\nwet,2002,1920\ndry,2004,1990",
        "Census,Count,Date entered\n2001,1850,2020-01-05\n2002,1920,2020-01-05\n2004,1990,",
        "1,2001,1850\n2,2002,1920\n3,2004,1990",
        "1850 2001\n1920 2002\n1990 2004",
        "year,count\n1,2001,1850\n2,2002,1920\n3,2004,1990",
    ],
)
def test_years_are_found_under_any_heading_or_none(text):
    assert_array_equal(read(text).table(), [[2001, 1850], [2002, 1920], [2004, 1990]])


def test_counts_near_2000_are_no_years_and_row_numbers_need_a_heading():
    assert read("t,Rhinos\n1,1990\n2,1992\n3,1995").count.tolist() == [1990, 1992, 1995]
    with pytest.raises(dp.InputError, match=r"no column of years.*--time"):
        read("i,Rhinos\n1,1850\n2,1920\n3,1990")
    with pytest.raises(dp.InputError, match="no column holds counts"):
        read("i,ti,Ni\n1,2001,\n2,2002,\n3,2003,")
    with pytest.raises(dp.InputError, match="times may be in any of 'From', 'To'"):
        read("From,To,N\n2001,2002,5\n2002,2003,6")


@pytest.mark.parametrize("mark", ["*", "**", "†", "* ", "'"])
def test_a_row_with_a_footnotes_mark_is_read(mark):
    assert read(f"Year,Count,Sold\n2001,5,1\n{mark}2002,6,60").removals.tolist() == [1, 60]


@pytest.mark.parametrize(
    "text",
    [
        *(f"Year,Count\n2001,5\n{mark}2002,6\n2003,7" for mark in ("#", "# ", "//", "(a) ", "NB ")),
        "Year,Count\n2001,5\nTotal 2002,6\n2003,7",
        "Year Count\n2001 5\n# 2002 6\n2003 7",
        "#2002,6\nYear,Count\n2001,5\n2003,7",
        "2002,6\nYear,Count\n2001,5\n2003,7",
        "Year,Count\n2001,5\n2003,7\n\n,,,2002,60",
    ],
)
def test_a_row_with_data_is_never_left_out_in_silence(text):
    with pytest.warns(dp.DiffpopWarning, match=r"though they hold numbers: line \d \('.*"):
        assert read(text).time.tolist() == [2001, 2003]


def test_a_table_of_comments_says_so():
    with pytest.raises(dp.InputError, match=r"line 2: rows that start with # or // are comments"):
        read("Survey,Year,Count\n#A,2001,5\n#B,2002,6")


def test_losses_on_another_sheet_are_warned_of(save):
    sheets = {"Counts": [["Year", "Count"], [2001, 50]], "Offtake": [["Year", "Sold"], [2001, 4]]}
    with pytest.warns(dp.DiffpopWarning, match="Not used: 'Sold' of sheet 'Offtake'"):
        assert dp.read_surveys(save(sheets)).losses == {}
    with pytest.warns(dp.DiffpopWarning, match="Not used: sheet 'Offtake'"):
        dp.read_surveys(save(sheets), sheet="Counts")


def test_one_faulty_row_of_a_database_does_not_stop_the_rest():
    rows = [f"S{row},5,6,{-1 if row == 7 else 7}" for row in range(20)]
    with pytest.warns(dp.DiffpopWarning, match=r"'S7' is left out.*column D \(line 9\).*negative"):
        assert (
            len(dp.read_populations(io.StringIO("\n".join(["site,2001,2002,2003", *rows])))) == 19
        )
    with pytest.raises(dp.InputError, match="negative"):
        dp.read_populations(io.StringIO("\n".join(["site,2001,2002,2003", *rows[:10]])))


def test_a_control_character_never_joins_two_numbers():
    assert read("year,count\n2001,\x0254\x00\n2002,55\x1b").count.tolist() == [54, 55]
    with pytest.raises(dp.InputError, match=r"line 2: .* is not a number"):
        read("year,count\n2001,5\x024")


def test_a_population_to_a_row_beside_metadata():
    path = CASES / "wide_with_metadata.csv"
    every = dp.read_populations(path)
    assert list(every)[:2] == ["1 / Alpha_one / North ridge", "2 / Beta_two / South marsh"]
    assert [each.made.sum() for each in every.values()] == [5, 5, 5]
    assert list(dp.read_populations(path, columns={"population": "ID"})) == ["1", "2", "3"]
    for name in ("2", "Beta_two", "south marsh"):
        assert_array_equal(
            dp.read_surveys(path, population=name).count, [12, np.nan, 15, 14, 18, 19]
        )


def test_a_database_goes_straight_into_fit_many():
    random, years = np.random.default_rng(0), np.arange(1990, 2000)
    rates = random.uniform(-0.1, 0.1, 300).round(3)
    counts = pd.DataFrame(100 * np.exp(np.outer(rates, years - 1990)), columns=years).round(4)
    counts = counts.mask(random.random(counts.shape) < 0.2)
    counts.iloc[7] = np.nan
    metadata = {
        "id": range(1000, 1300),
        "Binomial": [f"Genus_{row % 40}" for row in range(300)],
        "Reference": '{Author, 2002 #958} "Counts"; harvest',
        "Units": random.choice(["individuals", "Count", "Catch", "Index", "pairs"], 300),
        "Method": random.choice(["Total count", "Harvest", "NULL"], 300),
        "Latitude": random.uniform(-60, 60, 300),
    }
    text = pd.concat([pd.DataFrame(metadata), counts], axis=1).assign(Native=1)
    with pytest.warns(dp.DiffpopWarning, match="Left out as comments.*line 302"):
        every = dp.read_populations(
            io.StringIO(text.to_csv(index=False, na_rep="NULL") + "#1300,G,R,U,M,0" + ",5" * 11)
        )
    assert len(every) == 299
    assert "line 9 ('1007')" in " ".join(every["1000 / Genus_0"].notes)
    with warnings.catch_warnings(action="ignore", category=dp.DiffpopWarning):
        fits = dp.fit_many(dp.growth.Exponential, every, scale="log")
    assert [fit.params["r"] for fit in fits] == pytest.approx(np.delete(rates, 7), abs=1e-4)


def test_rows_of_a_database_with_the_same_name_stay_apart():
    text = "Class,Order,Species,Region,Biome,1970,1971,1972\n" + "".join(
        f"C{n},O{n},Kob,East,B{n},{n},6,7\nC{n},O{n},Oribi,R{n},B{n},1,2,3\n" for n in (1, 2)
    )
    every = dp.read_populations(io.StringIO(text))
    assert [each.count[0] for name, each in every.items() if "Kob" in name] == [1, 2]
