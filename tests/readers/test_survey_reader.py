import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import diffpop as dp
from diffpop.data import read_populations

CLEAN = [[1998, 2230, 4], [1999, np.nan, 0], [2000, 950, 12]]
HEAD, BODY = "year,count,removals\n", "1998,2230,4\n1999,,0\n2000,950,12\n"


def read(text, **options):
    return dp.read_surveys(io.StringIO(text), **options)


SAME = {
    "semicolons": "Jahr;Anzahl;Entnahmen\n1998;2.230,0;4\n1999;-;0\n2000;950;12",
    "declared separator": "sep=;\nyear;count;removals\n1998;2230;4\n1999;;0\n2000;950;12",
    "tabs": "year\tcount\tremovals\n1998\t2 230\t4\n1999\t\t0\n2000\t950\t12",
    "single spaces": "year count removals\n1998 2230 4\n1999 NA 0\n2000 950 12",
    "single spaces and a blank": "year count removals\n1998 2230 4\n1999  0\n2000 950 12",
    "aligned": "year count removals\n1998  2230        4\n1999              0\n2000   950       12",
    "wide gaps": "Survey year  Total count  Sold\n1998  2 230  4\n1999  n/a  0\n2000  950  12",
    "markdown": "|year|count|removals|\n|--|--|--|\n|1998|2230|4|\n|1999||0|\n|2000|950|12|",
    "quoted thousands": HEAD + '1998,"2,230",4\n1999,NULL,0\n2000,950,12',
    "other thousands": HEAD + "1998,2’230,4\n1999,—,0\n2000,9.5e2,12",
    "no-break space": HEAD + "1998,2\u202f230,4\n1999,#N/A,0\n2000,\xa0950,12",
    "synonyms": "YEAR , Pop. Estimate , Animals Removed\n" + BODY,
    "times in other headings": "Count year,Year-end count,Removals per year\n" + BODY,
    "losses in other headings": "Harvest year,Estimate excl. removals,Harvest\n" + BODY,
    "a column headed #": "#,year,count,removals\n1,1998,2230,4\n2,1999,,0\n3,2000,950,12",
    "camel case": "SurveyYear,PopulationSize,NumHarvested\n" + BODY,
    "titles": 'Rhino by year, with removals\nDate:,2020-01-01\n# 5" calibre\n\n' + HEAD + BODY,
    "title above": "Rhino counts by year, with removals\n" + HEAD + BODY,
    "units": HEAD + "(yr),(animals),(animals)\n" + BODY,
    "bare units": HEAD + "years,animals,head\n" + BODY,
    "totals": HEAD + BODY + "Total,,16\nMax,2230,12\n* aerial\nSource: Smith, 2012",
    "unlabelled total": HEAD + BODY + ",,16",
    "footnote marks": HEAD + "1998*,2230†,4\n1999,,0\n2000,950¹,12 [a]",
    "comments and gaps": HEAD + "1998,2230,4\n\n,,\n# no flight\n1999,,0\n2000,950,12",
    "repeated headings": HEAD + "1998,2230,4\n" + HEAD + "1999,,0\n2000,950,12",
    "commented headings": "# year count removals\n1998 2230 4\n1999 nan 0\n2000 950 12",
    "unsorted": HEAD + "2000,950,12\n1998,2230,4\n1999,,0",
    "seasons": "season,count,removals\n1998/99,2230,4\n1999-2000,,0\n2000-01,950,12",
    "first of January": HEAD + "1998-01-01,2230,4\n1999-01-01,,0\n2000-01-01,950,12",
    "trailing commas": HEAD + "1998,2230,4,\n1999,,0,\n2000,950,12,",
    "row numbers": "No.,year,N,culled\n1,1998,2230,4\n2,1999,,0\n3,2000,950,12",
    "write.table": '"year" "n" "removals"\n"1" 1998 2230 4\n"2" 1999 NA 0\n"3" 2000 950 12',
    "unknown headings": "Vuosi,Rhinos,Removals\n" + BODY,
    "other columns": "year,count,removals,Number of observers,notes\n"
    '1998,2230,4,3,"wet; late,\nwindy"\n1999,,0,,\n2000,950,12,4,',
    "years across": "Title\nyear,1998,1999,2000,Total\ncount,2230,,950,\nremovals,4,0,12,16",
    "years across from R": ",X1998,X1999,X2000\nestimate,2230,NA,950\nremovals,4,0,12",
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_the_same_as_a_clean_file(text):
    surveys = read(text)
    assert list(surveys.table()) == ["time", "count", "removals"]
    assert_array_equal(surveys.table(), CLEAN)


REFUSED = [
    ("year,count,estimate\n1998,1,2", "any of 'count', 'estimate'. Choose with --count"),
    ("year,North,South,Total\n1998,1,2,3", "any of 'North', 'South', 'Total'"),
    ("year,count,count\n1998,1,2", r"column B \('count'\), column C"),
    ("year,count,rhinos\n1998,,2", "every count is blank"),
    ("year,rainfall\n1998,700", "no column holds counts"),
    ("year;count\n1998;2,230", "line 2: '2,230' .* is 2230 if .* point, and 2.23 if .*--decimal"),
    ("year,count\n1998,2.230\n1999,950", "is 2.23 if .* 2230 if"),
    ("year,count\n1998,2,230\n1999,950", "line 2: .* If 2,230 is one number"),
    ("year,count,notes\n1998,2,230,\n1999,950,", "line 2: .* If 2,230 is one number"),
    ("year,count\n1998,22,30\n1999,950", "line 2: there are 3 cells under 2 headings"),
    ("year count sold\n1998 2230 4\n1999 7\n2000 9 1", "line 3: .* Write NA"),
    (HEAD + "1998,~300,0", "line 2: '~300' in 'count' is not a number"),
    (HEAD + "1998,none,0", "line 2: 'none' in 'count' is not a number"),
    (HEAD + "1998,1e999,0", "line 2: '1e999'"),
    (HEAD + "1998,-5,0", r"line 2 \(time 1998\): count must be finite and not negative"),
    (HEAD + "199O,5,0\n" + BODY, "line 2: '199O' in 'year' is not a year"),
    (HEAD + BODY + "circa 2001,5,0", "line 5: 'circa 2001'"),
    (HEAD + BODY + ",5,0", "line 5: a blank in 'year'"),
    (HEAD + BODY + "201,5,0", "line 5: 201 is not a year"),
    (HEAD + BODY + "2001-2005,5,0", "line 5: '2001-2005'"),
    (HEAD + BODY + "2000,5,0", "line 5: '2000' repeats the time of line 4"),
    (HEAD + BODY + "Black rhino\n" + HEAD + "2001,5,0", "line 6: a second table"),
    (HEAD + BODY + "year,removals,count\n2001,5,0", "line 5: a second table"),
    (HEAD + '1998,5,0,"wet\n1999,6,0\n2000,7,0', "line 2: a quotation mark is not closed"),
    ("year,count\n98,5\n99,6\n00,7\n01,8", "four digits"),
    ("date,count\n36000,5\n36400,6", "format the column as dates"),
    ("date,count\n03/04/1998,5\n05/06/1999,6", "day or the month first.*--dates"),
    ("date,count\n13/04/1998,5\n05/16/1999,6", "line 2: the date '13/04/1998'"),
    ("date,count\n1998-02-30,5\n1999-02-01,6", "line 2: '1998-02-30'"),
    ("date,rhinos,sold\nDec-98,1802,1\nDec-99,1918,2", "four digits"),
    ("year,count,translocations\n1998,5,1", "may hold removals.*--column removals=translocations"),
    ("year,count,sold,hunted\n1998,5,1,1", "removals may be in any of 'sold', 'hunted'"),
    ("year,count,total deaths,poached\n1998,5,2,1", "may include the animals in 'poached'"),
    ("year,count,deaths incl. poaching\n1998,5,2", "may hold removals, mortalities"),
    ("Year,Count,Removals,\n,,Males,Females\n1998,5,1,2", "'Removals Males', 'Removals Females'"),
    (",,Removals,\nYear,Count,Males,Females\n1998,5,1,2", "'Removals Males', 'Removals Females'"),
    ("year,count,se\n1998,2,230\n1999,950", "line 2: .* If 2,230 is one number"),
    ("1998,2,230\n1999,1,629", "any of column B, column C"),
    (HEAD + BODY + "Late dry season of 2001,5,0", "line 5: 'Late dry"),
    ("year,count,notes\n1998,5,\n,6,total count", "line 3: a blank in 'year'"),
    ("year,count,poached,total losses\n1998,50,1,3", "'total losses' may hold"),
    ("year,count,in,out\n1998,50,1,3", "'in' may hold"),
    ("year,ground count,aerial\n1998,44,50", "any of 'ground count', 'aerial'"),
    ("year,count,transect estimate\n1998,5,6", "any of 'count', 'transect estimate'"),
    ("year,count by observer,wind\n1998,5,6", "any of 'count by observer', 'wind'"),
    ("year,North,Area 2\n1998,5,6", "any of 'North', 'Area 2'"),
    ("site,1998,1999,2000\nNorth,1,2,3\nDead Lake,4,5,6", "one of 'North', 'Dead Lake'"),
    ("year,count,lower,upper\n1998,5,6,9", "line 2: the count, 5, is outside"),
    ("year,count,cv\n1998,500,12", "percentage or a fraction"),
    ("site,year,count\nA,1998,5\nB,1999,6", "several populations. Choose one of 'A', 'B'"),
    ("site,year,count\nA,1998,5\n,1999,6\nB,1998,7", "line 3: 'site' is blank"),
    ("camp,year,count\nA,1,5\nA,2,6\nB,1,7\nB,2,8", "If 'camp' names populations"),
    ("site,1998,1999,2OOO,2001\nA,1,2,3,4", "column D: the heading '2OOO'"),
    ("site,count\nA,5\nB,6", "no column of years"),
    (HEAD, "no numbers"),
    ("\n \n", "empty"),
    ("<html><table><td>1998", "web page"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(dp.InputError, match=message):
        read(text)


def test_options_decide():
    assert read("year,count,estimate\n1998,1,2", count="ESTIMATE").count == 2
    assert read("year,count,count\n1998,1,2", count="column C").count == 2
    assert read("visit,count\n1,5\n2,6", time="visit").time.tolist() == [1, 2]
    assert read("year;count\n1998;2,230", decimal="point").count == 2230
    assert read("year;count\n1998;2,230", decimal="comma").count == 2.23
    assert read("year,count,lower,upper\n1998,5,6,9", columns={"se": None}).se is None
    assert read("year,count,losses\n1998,5,1", columns={"ignore": "losses"}).losses == {}
    added = read("year,count,sold,shot\n1998,5,1,2", columns={"removals": ["sold", "shot"]})
    assert added.removals == 3
    beside = "year,count,,year,removals\n1998,5,,2005,1"
    with pytest.warns(dp.DiffpopWarning, match="Not used: 'removals'"):
        assert read(beside, time="column A").losses == {}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": "rhinos"}, "no column 'rhinos'. There are 'year', 'count', 'removals'"),
        ({"time": "when"}, "called 'when'"),
        ({"count": "year"}, "cannot hold two things"),
        ({"columns": {"removal": "removals"}}, "Did you mean 'removals'"),
        ({"sheet": "Data"}, "not a workbook"),
        ({"population": "North"}, "no 'North'"),
        ({"decimal": "dot"}, "decimal must be one of"),
        ({"survey_at": "June"}, "fraction of the year"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(dp.InputError, match=message):
        read(HEAD + BODY, **options)


def test_other_cells_show_the_decimal_mark():
    assert read("year;count\n1998;1,444\n1999;0,263").count.tolist() == [1.444, 0.263]
    assert read("year;count;se\n1998;2.230;80,5").count == 2230


def test_notes_say_what_was_used():
    surveys = read(
        'Year,N,SE,Rain,Observer\n1998,"2,230",80,-1.5,A\nTotal,2230', covariates=["rain"]
    )
    assert surveys.notes == (
        "Columns used: time from 'Year'; count from 'N'; se from 'SE'; covariates from 'Rain'.",
        "Columns not used: 'Observer'.",
        "'2,230' is read as 2230.",
        "Left out as totals or notes: line 3 ('Total').",
    )
    assert surveys.covariates["rain"] == -1.5


def test_headings_of_losses():
    surveys = read(
        "Year,Estimate,Natural deaths,Poaching deaths,Relocations,Introductions,Death rate\n"
        "1998,50,1,2,3,4,0.02"
    )
    assert surveys.losses == {"mortalities": 1, "poached": 2, "removals": 3, "introductions": 4}
    assert read("year,count,poached,sold,total losses\n1998,50,1,2,3").removals == 2
    assert read("year,males,females,total\n1998,2,3,5").count == 5


def test_counts_in_thousands_are_warned_of():
    with pytest.warns(dp.DiffpopWarning, match="not multiplied out"):
        assert read("year,count (thousands)\n1998,12").count == 12
    with pytest.warns(dp.DiffpopWarning, match=r"line 2: the count 2\.23 is next to one of 950"):
        read("year,count\n1998,2.23\n1999,950")


def test_an_error_belongs_to_the_counts_before_it():
    text = "year,aerial count,se,ground count\n1998,50,5,40"
    assert read(text, count="aerial count").se == 5
    assert read(text, count="ground count").se is None


@pytest.mark.parametrize(
    ("headings", "cells", "se"),
    [
        ("Std. Error", "±10", 10),
        ("CV", "0.1", 10),
        ("CV (%)", "10", 10),
        ("SE %", "10%", 10),
        ("lower_ci,upper_ci", "80.4,119.6", 10),
        ("Lower 90% CL,Upper 90% CL", "83.55,116.45", 10),
        ("Lower 5%,Upper 95%", "83.55,116.45", 10),
        ("Lower 2.5%,Upper 97.5%", "80.4,119.6", 10),
        ("lcl,ucl", "0,296", 100),
        ("95% CI", "80.4–119.6", 10),
        ("95% CI", "19.6", 10),
        ("lci,uci,se", "0,500,10", 10),
    ],
)
def test_standard_errors(headings, cells, se):
    assert_allclose(read(f"year,count,{headings}\n1998,100,{cells}").se, se, rtol=1e-3)


@pytest.mark.parametrize(
    "date",
    [
        *("2000-07-02", "2000/7/2", "20000702", "2000-07-02T09:30:00Z", "2.7.2000", "2000.5"),
        *("2 July 2000", '"Jul 2nd, 2000"', "02-juil-2000"),
    ],
)
def test_dates(date):
    surveys = read(f"date,count\n{date},5")
    assert (surveys.time, surveys.dated) == (2000.5, True)


def test_dates_in_context():
    assert read("date,count\n2/7/2000,5\n25/12/2001,6").time[0] == 2000.5
    assert read("date,count\n7/2/2000,5\n12/25/2001,6").time[0] == 2000.5
    assert read("date,count\n7/2/2000,5", dates="month-first").time == 2000.5
    assert read("year,month,day,count\n2000,Jul,2,5").time == 2000.5
    assert read("year,date,count\n2000,2000-07-02,5").time == 2000.5
    assert read("date,count\n2000-07-02,5\n2001,", survey_at=0.25).time[1] == 2001.25
    assert_allclose(read("date,n\n2001-02,5\n2001-08,6").time, 2001 + np.array([45, 226]) / 365)


def test_no_headings():
    assert_array_equal(read("Rhino\n1998,2230\n2000,950").table(), [[1998, 2230], [2000, 950]])


SEVERAL = {
    "long": "park,site,year,count\nP,North,1998,1\nP,South,1998,4\nP,north,1999,2\nP,North,2000,3\n"
    "P,South,2000,6\nP,South,1999,",
    "years across": "site,lat,1998,1999,2000\nNorth,-28,1,2,3\nSouth,-29,4,,6",
    "under a merged heading": "Site,Year,,,\n,1998,1999,2000,2001\nNorth,1,2,3,\nSouth,4,,6,",
    "populations across": "year,North,South\n1998,1,4\n1999,2,\n2000,3,6",
    "measures across": "site,what,1998,1999,2000\nNorth,count,1,2,3\nNorth,removals,0,0,0\n"
    "South,count,4,,6\nSouth,removals,1,1,1",
}


@pytest.mark.parametrize("text", SEVERAL.values(), ids=SEVERAL)
def test_several_populations(text):
    every = read_populations(io.StringIO(text))
    assert list(every) == ["North", "South"]
    assert every["North"].count[:3].tolist() == [1, 2, 3]
    south = read(text, population="south")
    assert south.population == "South"
    assert_array_equal(south.time[:3], [1998, 1999, 2000])
    assert_array_equal(south.count[:3], [4, np.nan, 6])
    with pytest.raises(dp.InputError, match="'North', 'South'"):
        read(text)


def test_populations_named_by_two_columns():
    text = "site,species,year,n\nA,kob,1998,1\nA,oribi,1998,2\nB,kob,1998,3"
    assert read(text, population="oribi").count == 2
    assert read(text, population="B / kob").count == 3
    with pytest.raises(dp.InputError, match="'A / kob', 'B / kob'"):
        read(text, population="kob")


def test_a_misspelt_population_is_warned_of():
    text = "site,year,n\nNorth,1,5\nNorth,2,5\nNorht,3,5\nNorth,4,5"
    with pytest.warns(dp.DiffpopWarning, match="line 4: 'Norht'"):
        assert len(read(text, population="North")) == 3


def test_one_column_of_losses_is_not_shared_between_populations():
    text = "year,North,South,removals\n1998,1,2,1"
    with pytest.raises(dp.InputError, match="--count"):
        read_populations(io.StringIO(text))
    with pytest.raises(dp.InputError, match="--count"):
        read(text, population="North")


def test_data_frames():
    frame = pd.DataFrame(CLEAN, columns=["Year", "Count", "Removals"])
    by_year = frame.set_index("Year")
    for each in (
        *(frame, frame.convert_dtypes(), frame.astype(str), frame.iloc[::-1], by_year, by_year.T),
        by_year.set_axis([1998, 1999, 2000]),
        by_year.set_axis(pd.period_range("1998", periods=3, freq="Y")),
    ):
        assert_array_equal(dp.read_surveys(each).table(), CLEAN)
    series = pd.Series([5, 6], pd.to_datetime([datetime.date(2000, 7, 2), "2004-07-02"]))
    assert dp.read_surveys(series).time.tolist() == [2000.5, 2004.5]
    with pytest.raises(dp.InputError, match="not a list"):
        dp.read_surveys(CLEAN)
