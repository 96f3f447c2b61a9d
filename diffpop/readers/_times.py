"""Years, seasons and dates as people write them, turned into years."""

import calendar
import datetime
import functools
import itertools
import re
from collections.abc import Sequence

from diffpop._errors import check_choice
from diffpop._options import option
from diffpop.readers.cells import Cell, Row, Sheet, quoted, words, written
from diffpop.readers.numbers import readings, unmarked

# How the months begin in English, French, German, Spanish, Portuguese, Dutch and Afrikaans.
_MONTHS = (
    *("jan|ene", "feb|fev", "mar|maa|mrt|mrz", "apr|avr|abr", "may|mai|mei", "jun|juin"),
    *("jul|juil", "aug|aou|ago", "sep|set", "oct|okt|out", "nov", "dec|dez|dic|des"),
)
_CLOCK = re.compile(r"[ T]\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$", re.I)
_ORDERS = ("day-first", "month-first")


def month_number(cell: Cell) -> int | None:
    """The month, 1 to 12, that a name or a number stands for."""
    name = words(cell)
    if name.isdecimal():
        return int(name) if 1 <= int(name) <= 12 else None
    found = (n for n, start in enumerate(_MONTHS, 1) if re.fullmatch(rf"({start})\w{{0,7}}", name))
    return next(found, None)


def decimal_year(year: int, month: int, day: int | None = None) -> float | None:
    """A day, or the middle of a month, as a year and a fraction. None if there is no such day."""
    try:
        passed = datetime.date(year, month, 15 if day is None else day).timetuple().tm_yday - 1
    except (ValueError, OverflowError):
        return None
    return year + passed / (365 + calendar.isleap(year))


@functools.lru_cache(maxsize=4096)
def time_readings(cell: Cell) -> dict[str, float]:
    """A cell's time under each way of reading it. Do not change the result.

    The ways are `number`, `season`, `date`, and for dates like 3/4/1998 the two `_ORDERS`.
    """
    if isinstance(cell, datetime.date):
        found = {"date": decimal_year(cell.year, cell.month, cell.day)}
    else:
        text = written(cell)
        found = _text_readings(_CLOCK.sub("", unmarked(text))) if len(text) <= 60 else {}
    return {way: time for way, time in found.items() if time is not None}


def is_calendar(cell: Cell) -> bool:
    """Whether a cell looks like a whole year, a season or a date, with no heading to say so."""
    return any(
        1700 <= time <= 2200 and (way != "number" or time.is_integer())
        for way, time in time_readings(cell).items()
    )


def are_years(values: Sequence[Cell]) -> bool:
    """Whether values can hardly be counts: they are dates, or years that go in short steps."""
    ways = list(filter(None, map(time_readings, values)))
    times = [min(each.values()) for each in ways]
    gaps = sorted(late - early for early, late in itertools.pairwise(sorted(set(times))))
    if not gaps or 2 * len(times) <= len(values) or min(times) < 1700 or max(times) > 2200:
        return False
    most = 5 if times in (sorted(times), sorted(times, reverse=True)) else 1
    return gaps[(len(gaps) - 1) // 2] <= most or any("number" not in each for each in ways)


def read_times(
    sheet: Sheet, rows: Sequence[Row], column: int, dates: str | None, survey_at: float
) -> tuple[list[float], list[str]]:
    """The times in a column whose every cell has a reading, and notes on how they were read."""
    if dates is not None:
        check_choice("dates", dates, _ORDERS)
    found = [time_readings(row.at(column)) for row in rows]
    # 2001-02 is a season unless another cell, such as 2001-08, can only be a month.
    months = any(
        set(ways) == {"date"} and re.fullmatch(r"\d{4}\D\d\d", written(row.at(column)))
        for row, ways in zip(rows, found, strict=True)
    )
    shown = {way for ways in found if len(ways) == 1 for way in ways if way in _ORDERS}
    order = dates or (next(iter(shown)) if len(shown) == 1 else None)
    preferred = ["number", *(["date"] if months else []), "season", "date", order]
    times, used = [], []
    for row, ways in zip(rows, found, strict=True):
        way = next((way for way in preferred if way in ways), None)
        if way is None and len(ways) == 2 and len(set(ways.values())) == 1:
            way = "day-first"
        if way is None:
            fault = "may have the day or the month first"
            if order or len(shown) > 1:
                fault = f"is no date if read as {order or 'other rows are'}"
            raise sheet.error(
                f"the date {quoted(row.at(column))} {fault}. Write dates as 1998-12-31, or choose "
                f"'day-first' or 'month-first' with {option('dates')}.",
                row,
            )
        times.append(ways[way])
        used.append(way)
    if set(used) == {"number"}:
        _check_years(sheet, rows, times)
        return times, []
    notes = []
    if "season" in used:
        row = rows[used.index("season")]
        notes.append(f"A season counts as its first year: {quoted(row.at(column))} is ")
        notes[0] += f"{times[used.index('season')]:.0f}."
    for row, time in zip(rows, times, strict=True):
        if not 1000 <= time < 3000:
            raise sheet.error(f"{quoted(row.at(column))} is not a year or a date.", row)
    undated = [w in ("number", "season") and t % 1 == 0 for w, t in zip(used, times, strict=True)]
    if all(undated):
        return times, notes
    if all(time.is_integer() for time in times):
        advice = f"If the surveys were made on that day, use {option('survey_at', 0)}."
        return times, [*notes, f"Every date is 1 January, so they are read as years. {advice}"]
    notes.append("Dates are read as years and fractions of a year.")
    if any(undated):
        notes.append(f"Rows with only a year are placed {survey_at:g} of the way through it.")
    within = min(survey_at, 364 / 365)
    return [time + within * bare for time, bare in zip(times, undated, strict=True)], notes


def _text_readings(text: str) -> dict[str, float | None]:
    if parts := re.fullmatch(r"((?:1[7-9]|2[01])\d\d)(\d\d)(\d\d)", text):
        return {"date": decimal_year(*map(int, parts.groups()))}
    if values := readings(text):
        # A spreadsheet that groups thousands writes the year 1990 as 1,990 or 1.990.
        years = [time for time in values.values() if 1700 <= time <= 2200 and time.is_integer()]
        return {"number": years[0] if years else min(values.values(), key=abs)}
    if parts := re.fullmatch(r"(\d{4}) ?[-/–—_] ?(\d{1,2}|\d{4})", text):
        year, rest = map(int, parts.groups())
        follows = rest == year + 1 or (len(parts[2]) == 2 and rest == (year + 1) % 100)
        return {"season": float(year) if follows else None, "date": decimal_year(year, rest)}
    if parts := re.fullmatch(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?", text):
        return {"date": decimal_year(*map(int, parts.groups()))}
    if parts := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})", text):
        first, second, year = int(parts[1]), int(parts[3]), int(parts[4])
        if parts[2] == ".":
            return {"date": decimal_year(year, second, first)}
        return {
            "day-first": decimal_year(year, second, first),
            "month-first": decimal_year(year, first, second),
        }
    if parts := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return {"date": decimal_year(int(parts[2]), int(parts[1]))}
    return {"date": _named_date(text)}


def _named_date(text: str) -> float | None:
    """A date with the month in letters, such as `3rd Sept 1998` or `September 1998`."""
    parts = [
        part for part in words(text).split() if part not in ("st", "nd", "rd", "th", "of", "de")
    ]
    years = [int(part) for part in parts if re.fullmatch(r"\d{4}", part)]
    days = [int(part) for part in parts if re.fullmatch(r"\d\d?", part)]
    names = [part for part in parts if not re.fullmatch(r"\d{4}|\d\d?", part)]
    month = month_number(names[0]) if len(names) == 1 else None
    if month is None or len(years) != 1 or len(days) > 1:
        return None
    return decimal_year(years[0], month, *days)


def _check_years(sheet: Sheet, rows: Sequence[Row], times: Sequence[float]) -> None:
    """Refuse plain numbers that cannot all be years on one scale."""
    ordered = sorted(times)
    middle = ordered[len(ordered) // 2]
    for row, time in zip(rows, times, strict=True):
        if abs(time) >= 10_000:
            raise sheet.error(
                f"{time:.12g} is not a year. If it is a spreadsheet's number for a day, format "
                "the column as dates.",
                row,
            )
        if 1700 <= middle <= 2200 and not 1000 <= time <= 2500 and ordered[1 % len(times)] > 1000:
            raise sheet.error(f"{time:.12g} is not a year like the others.", row)
    for early, late in itertools.pairwise(ordered):
        wraps = early <= 40 and late >= 60 and late - early >= 40 and ordered[-1] in range(90, 100)
        if wraps or (early < 100 and 1700 <= late <= 2200):
            raise sheet.error(
                f"the years {early:g} and {late:g} are both here. Write each with four digits.",
                rows[times.index(early)],
            )
