"""However a table is written, a reader gives its numbers or an `InputError`."""

import contextlib
import csv
import io
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import diffpop as dp
from diffpop.data import read_life_table, read_populations

# The delimiter, the decimal mark, and the mark between thousands.
locales = st.sampled_from(
    [",.", ",.,", ";,", ";,.", ";, ", ";.'", "\t.", "\t.,", "\t,\xa0", "|.", " .", " ,"]
)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
titles = st.lists(st.sampled_from([["Parc national, été"], [], ["# counted by air"]]), max_size=3)
amounts = st.integers(0, 5_000_000) | st.integers(0, 10**6).map(lambda n: n / 1000)


def saved(rows, locale, encoding):
    def cell(value):
        if isinstance(value, str):
            return value
        return f"{value:,}".translate({ord("."): locale[1], ord(","): locale[2:]})

    text = io.StringIO()
    csv.writer(text, delimiter=locale[0]).writerows([map(cell, row) for row in rows])
    return io.BytesIO(text.getvalue().encode(encoding))


def decimal(locale):
    return {".": "point", ",": "comma"}[locale[1]]


@pytest.mark.filterwarnings("ignore:.*not in thousands")
@settings(max_examples=150)
@given(
    counts=st.dictionaries(st.integers(1900, 2030), amounts, min_size=4, max_size=10),
    gap=st.sampled_from(["NA", "n/a", "NULL", "–"]),
    across=st.booleans(),
    locale=locales,
    encoding=encodings,
    title=titles,
)
def test_surveys_come_back(counts, gap, across, locale, encoding, title):
    rows = [["Year", "Estimate"], ["1899", gap], *([str(y), n] for y, n in counts.items())]
    rows = title + (list(zip(*rows, strict=True)) if across else rows)
    expected = [[1899, np.nan], *sorted(counts.items())]
    told = dp.read_surveys(saved(rows, locale, encoding), decimal=decimal(locale))
    assert_array_equal(told.table(), expected)
    try:
        untold = dp.read_surveys(saved(rows, locale, encoding)).table()
    except dp.InputError as error:
        untold = expected if "--decimal" in str(error) else None
    assert_array_equal(untold, expected)


@settings(max_examples=100)
@given(
    size=st.integers(2, 6),
    seed=st.integers(0, 1000),
    above=st.booleans(),
    beside=st.booleans(),
    locale=locales,
    encoding=encodings,
    title=titles,
)
def test_matrices_come_back(size, seed, above, beside, locale, encoding, title):
    random = np.random.default_rng(seed)
    matrix = random.integers(0, 300, (size, size)) / 100 * random.integers(0, 2, (size, size))
    names = [f"é{stage}" for stage in range(size)]
    rows = [[name] * beside + row for name, row in zip(names, matrix.tolist(), strict=True)]
    rows = title + [[]] + [["stage"] * beside + names] * above + rows
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(not UTF-8|needs its % sign)")
        read = dp.read_matrix(saved(rows, locale, encoding), rows="to")
    assert_array_equal(read.A, matrix)
    assert read.stages == tuple(names) or not (above or beside)


pieces = st.sampled_from(
    [
        *("year", "count", "se", "cv", "lower", "upper", "site", "sold", "survival", "births"),
        *(
            "sex",
            "male",
            "month",
            "lx",
            "ch",
            "id",
            "U",
            "F",
            "Total",
            "1998",
            "1999",
            "2000",
            "1998/99",
            "1/2/2000",
        ),
        *("0", "1", "2", "0.5", "2,230", "-1", "5%", "1/0", "²", "NA", "", "", "#", '"', "a"),
    ]
)


@settings(max_examples=300)
@given(st.lists(st.lists(pieces, max_size=5), max_size=6), st.sampled_from(",;\t "))
def test_any_text_gives_a_result_or_an_input_error(rows, delimiter):
    text = "\n".join(delimiter.join(row) for row in rows)
    for reader in (
        dp.read_surveys,
        read_populations,
        dp.read_matrix,
        read_life_table,
        dp.read_captures,
    ):
        with warnings.catch_warnings(), contextlib.suppress(dp.InputError):
            warnings.simplefilter("ignore", dp.DiffpopWarning)
            assert reader(io.StringIO(text)) is not None
