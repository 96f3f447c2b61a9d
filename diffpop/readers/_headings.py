"""What the heading of a survey table's column says that it holds."""

import functools
import re

from diffpop.readers.cells import Cell, words, written

# Each pattern matches whole words of a heading, as `words` gives them.
_YEAR = "years?|yrs?|seasons?|annees?|jahr|jaar|anos?|anno|saison|год|年"
_DATE = "dates?|datum|fecha|дата"
_COUNT = (
    r"count(s|ed)?|estimated?s?|est|abundances?|n|nt|nhat|pop|popn|population|popsize|size|"
    r"numbers?|no|num|totals?|animals|individuals|census|anzahl|bestand|effectifs?|nombre|"
    r"estimation|aantal|getal|telling|conteo|censo|abundancia|poblacion|contagem|численность"
)
_PART = r"(fe)?males?|cows?|bulls?|calf|calves|(sub ?)?adults?|juveniles?|yearlings?|young|cubs?"
_POPULATION = (
    r"(sub ?)?populations?|pop|species|taxon|sites?|locations?|locality|parks?|reserves?|"
    r"regions?|herds?|colony|area|sector|zone|plot|country|especes?|especies?|art|gebiet"
)
_OTHER = (
    r"rain|rains|rainfall|precip\w*|temp|temperature|ndvi|area|effort|observers?|hours?|days?|transects?|id|"
    r"density|births?|born|groups?|herds|flights?|lat|latitude|lon|long$|longitude|sd|dev|stdev|"
    r"deviation|var|variance|notes?|comments?|remarks?|method|source|type|code|index|row|"
    r"unnamed|rmax|lambda|growth|change|capacity|log|ln|coverage|sample size|blocks?|surveys|"
    r"survey (no|number)|pluie|niederschlag|lluvia"
)
# A heading with one of these is not a number of animals in one year.
_DERIVED = (
    r"rates?|%|percent\w*|pct|prop|proportion|ratio|cum|cumulative|quotas?|planned|target|"
    r"permits?|licen[cs]es?|effort|cpue|causes?|price|costs?|value of|revenue|"
    r"per (?!year|yr|annum)\w+"
)
_LOSSES = {
    "poached": r"poach\w*|illegal\w*|braconn\w*|gewildert|wilderei|gestroop|furtiv\w*",
    "mortalities": r"mortalit\w*|morts?|deaths?|dead|died|carcass(es)?|todesfalle|muertes|vrektes",
    "removals": r"remov\w*|harvest\w*|cull\w*|off ?takes?|catch(es)?|hunt(ed|ing)?|sold|sales|"
    r"auction\w*|export\w*|(transloc|reloc|transfer|move)\w* out|prelevements?|entnahmen?|abschuss",
    "introductions": r"(re ?)?introduc\w*|releases?|released|imports?|imported|additions|added|"
    r"(re)?stock(ed|ing)|(transloc|reloc|transfer|move)\w* in",
}
_MOVED = r"transloc\w*|reloc\w*|transfer\w*|moved|captur\w*|donat\w*"
_LOST = r"loss(es)?|lost|kill\w*|shot|taken|^(in|out|gains?)$|[ei]mm?igra\w*"


def has(pattern: str, cell: Cell) -> bool:
    """Whether some whole words of a heading match a pattern."""
    return bool(re.search(rf"(?<!\S)(?:{pattern})(?!\S)", words(cell)))


def names_population(cell: Cell) -> bool:
    """Whether a heading could stand over the names of populations."""
    pattern = rf"((study|survey|common|scientific) )?({_POPULATION})( (name|id|code))?|name"
    return bool(re.fullmatch(rf"{pattern}|(common|scientific) name", words(cell)))


def is_percentage(cell: Cell) -> bool:
    """Whether a heading gives per cent as the unit, which the level in `95% CI` does not."""
    return has(r"(?<!\d )%|percent\w*|pct", cell)


@functools.lru_cache(maxsize=4096)
def role(cell: Cell) -> str | None:
    """What a heading says that its column holds, or None if it says nothing known.

    Besides the roles of `read_surveys` there are `year`, `date`, `month` and `day`; `moved` and
    `lost` for losses of an unclear kind; `part` for some of the animals; and `other`.
    """
    if not isinstance(cell, str) or cell.replace(".", "").isdecimal():
        return None
    text = words(cell)
    if text in ("month", "mon", "mois", "monat", "mes", "maand", "day", "jour", "tag", "dia"):
        return "day" if text in ("day", "jour", "tag", "dia") else "month"
    if kind := _loss(cell):
        return "other" if has(rf"{_DERIVED}|{_DATE}|se|sd|cv|lower|upper|area|days", cell) else kind
    if kind := _uncertainty(cell):
        return "other" if has(rf"{_OTHER}|rates?", cell) else kind
    for kind, pattern in (("date", _DATE), ("year", _YEAR)):
        if _is_time(pattern, cell):
            return kind
    if re.fullmatch("t|time( steps?)?|period|zeit|tiempo", text):
        return "time"
    if re.fullmatch(r"(area|block|group|transect) \w\w?", text) and not has("km|ha", cell):
        return None  # The name of a population.
    if has(r"(area|block|transect|day) (count|estimate)s?|^(aerial|ground)$", cell) and not has(
        _DERIVED, cell
    ):
        return "count"
    if has(rf"{_OTHER}|{_DERIVED}", cell):
        return "other"
    if has(_COUNT, cell):
        return "count"
    return "part" if has(_PART, cell) else None


def mentions_count(cell: Cell) -> bool:
    """Whether a heading has a word for a count, whatever else it says."""
    return has(_COUNT, cell)


def _is_time(pattern: str, cell: Cell) -> bool:
    """Whether a heading is one like `Count year`, and not one like `Year-end count`."""
    if not has(pattern, cell) or has(rf"per|rain\w*|{_PART}|since|old", cell):
        return False
    text = words(re.sub(r"\(.*\)", "", written(cell)[:200]))
    leads = re.search(rf"^(?:{pattern}) of |(?<! of)(?<! the)(?: |^)(?:{pattern})$", text)
    return bool(leads) or not has(_COUNT, cell)


def _loss(cell: Cell) -> str | None:
    adjusted = r"(count|estimate|population|abundance) (excl|incl|minus|less|plus|with|net)\w*"
    if has(rf"(before|after|pre|post) \w+|{adjusted}|^(harvest|hunting) (year|season)$", cell):
        return None
    kinds = [kind for kind, pattern in _LOSSES.items() if has(pattern, cell)]
    if "poached" in kinds:
        if has(r"non|not|excl\w*|without", cell):
            return "mortalities" if "mortalities" in kinds else "lost"
        return "lost" if has(r"incl\w*|and|natural", cell) else "poached"
    if len(kinds) == 1 and not has("net", cell):
        return kinds[0]
    if kinds or has(_LOST, cell):
        return "lost"
    return "moved" if has(_MOVED, cell) and not has(rf"recapture|mark|{_YEAR}", cell) else None


def _uncertainty(cell: Cell) -> str | None:
    if has("cv|cvhat|coef\\w* (of )?var\\w*|rse", cell):
        return "cv"
    if has("se|s e|sem|sehat|stderr|(std|st|standard) err(or)?s?|standardfehler|erreur type", cell):
        return "cv" if is_percentage(cell) or has("relative", cell) else "se"
    limits = r"ci|cl|c [il]|cri|confidence|conf|credible|limits?|bounds?|interval|\d+|%"
    bare = not re.sub(rf"\b(?:{limits}|{_COUNT})(?!\S)|%|low(er)?|upper|high|\s", "", words(cell))
    if has("lc[il]|lwr|ll", cell) or (has("lower|low", cell) and bare):
        return "lower"
    if has("uc[il]|upr|ul", cell) or (has("upper|high", cell) and bare):
        return "upper"
    if has("ci|cl|c [il]|cri|confidence", cell):
        for kind, pattern in (("lower", "l|lo|min|lower|low"), ("upper", "u|hi|up|max|upper|high")):
            if has(pattern, cell):
                return kind
        return "other" if is_percentage(cell) or has("level", cell) else "interval"
    return None
