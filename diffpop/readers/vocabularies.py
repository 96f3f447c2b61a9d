"""What a heading, over such contents, says that its column holds, in each kind of table."""

import tomllib
from collections import namedtuple
from pathlib import Path
from typing import Any

from diffpop._options import option
from diffpop.data.surveys import LOSS_SIGNS
from diffpop.readers._times import is_calendar
from diffpop.readers.cells import has, words
from diffpop.readers.numbers import are_numbers, counts_up, sizes
from diffpop.readers.roles import Term, Vocabulary

_LISTS = tomllib.loads(Path(__file__).with_name("words.toml").read_text(encoding="utf-8"))
_PATTERNS = (f"(?:{'|'.join(text.split()).replace('_', ' ')})" for text in _LISTS.values())
W: Any = namedtuple("Words", _LISTS)(*_PATTERNS)  # pyright: ignore

UNCERTAINTY = ("se", "cv", "lower", "upper", "interval")
POPULATION = rf"^(((study|survey) )?({W.species}|{W.place})( (name|id|code))?|name)$"
_LOSSES = {kind: getattr(W, kind) for kind in LOSS_SIGNS}
_ANY_LOSS = "|".join([*_LOSSES.values(), W.lost])
_LESS = r"(non|not|excl\w*|without)"
# A thing after one of these words is a cause or a place, as in `taken by hunters`.
_ITSELF = "".join(rf"(?<!\b{word} )" for word in ("by", "in", "from", "to", "for", "with"))
_ELSE = f"{W.unrelated}|{W.other}|{W.index}|change"
_LIMIT = rf"{W.interval}|conf|credible|limits?|bounds?|\d+|interval|%|{W.count}"
_NO_TIME = rf"per|rain\w*|{W.part}|since|old|published|entered|updated"
_PLAIN = f"{_ANY_LOSS}|{W.moved}|{W.count}|{W.part}|{W.people}|{W.plain}"


def _only(pattern: str, beside: str) -> str:
    """A pattern for a whole heading, in which any other word is one of those `beside`."""
    return rf"^(?=(.* )?({pattern})(?!\S))(?>({pattern}|{beside})(?: |$))+$"


def is_plain(heading: str, subject: str = "") -> bool:
    """Whether each word of a heading is one that is known, or is in its `subject`."""
    return has(_only(_PLAIN, words(subject).replace(" ", "|") or "$^"), heading)


def _loss(role: str, pattern: str, also: str = "", unless: str = "$^") -> Term:
    return Term(role, pattern, also, f"{W.adjusted}|{unless}", are_numbers)


def _but(kind: str) -> str:
    return "|".join(["net", *(found for other, found in _LOSSES.items() if other != kind)])


def _time(role: str, name: str) -> tuple[Term, Term]:
    """`Count year` is a time, and `Year-end count` is not."""
    leads = rf"^{name} of|(?<!of )(?<!the ){name}$"
    dated = Term(role, leads, "", _NO_TIME, lambda v: any(map(is_calendar, v)) or counts_up(v))
    return Term(role, name, "", f"{_NO_TIME}|{W.count}"), dated


# Besides the roles of `read_surveys`, `part` is a class of the animals and `some` may be one.
# `aside` is not read, though it could be a loss, and `other` could not.
SURVEYS = Vocabulary(
    *(Term(role, f"^{getattr(W, role)}$") for role in ("month", "day")),
    Term("time", f"^{W.time}$"),
    Term("other", W.arrests),
    Term("aside", f"{_ITSELF}({W.people}|{W.things})"),
    Term("index", _only(W.index, f"{W.count}|of|relative|mean|annual|standardi[sz]ed")),
    Term("aside", f"{_ANY_LOSS}|{W.moved}", f"{W.about}|{W.derived}|{W.date}", W.adjusted),
    _loss("lost", W.introductions, "out|elsewhere|not|other"),
    _loss("mortalities", W.mortalities, f"{_LESS} .*{W.poached}"),
    _loss("poached", W.poached, unless=rf"{_LESS}|incl\w*|and|natural"),
    *(_loss(kind, _LOSSES[kind], unless=_but(kind)) for kind in _LOSSES if kind != "poached"),
    _loss("lost", _ANY_LOSS),
    _loss("moved", W.moved, unless=f"recapture|mark|{W.year}"),
    Term("unread", _ANY_LOSS, unless=W.adjusted),
    Term("cv", W.cv, unless=_ELSE),
    Term("cv", W.se, f"{W.percent}|relative", _ELSE),
    Term("se", W.se, unless=_ELSE),
    Term("lower", f"{_only('lower|low|ll', _LIMIT)}|lc[il]|lwr", unless=_ELSE),
    Term("upper", f"{_only('upper|high|ul', _LIMIT)}|uc[il]|upr", unless=_ELSE),
    Term("lower", W.interval, "l|lo|min|lower|low|ll|bas|inf", _ELSE),
    Term("upper", W.interval, "u|hi|up|max|upper|high|ul|haut|sup", _ELSE),
    Term("interval", W.interval, unless=f"{W.percent}|level|{_ELSE}"),
    Term("other", f"{W.cv}|{W.se}|{W.interval}|[lu]c[il]"),
    *_time("date", W.date),
    *_time("year", W.year),
    Term(None, r"^(area|block|group|transect) \w\w?$", unless="km|ha|id|no"),
    Term("count", "(area|block|transect|day) (count|estimate)s?|^(aerial|ground)$", "", W.derived),
    Term("other", f"{_ITSELF}{W.unrelated}|{W.percent}"),
    Term("other", _only(W.other, rf"{W.count}|of|survey\w*|mean|km|ha|sq|\d+")),
    Term("some", W.count, W.other, f"{W.derived}|{W.index}|log|ln|growth|capacity"),
    Term("aside", f"{_ELSE}|{W.derived}"),
    Term("count", W.count, rf"(incl|excl)\w*|with(out)?|{W.part} (and|plus) {W.part}"),
    Term("part", _only(W.part, f"{W.count}|of")),
    Term("some", f"{W.part}|humans?"),
    # `Number darted` and `Total collared` are of the animals that something happened to.
    Term("some", W.count, r"(?!count|estimat|observ|survey|record|sight|correct|adjust)\w{4,}ed$"),
    Term("count", W.count),
    Term("count", "^sum$", weak=True),
    offered=(*UNCERTAINTY, *LOSS_SIGNS, "population", "ignore"),
    ask=lambda role, names: option(role) if role == "count" else option("columns", {role: names}),
)


def _is_cohort(values: list[Any], least: float) -> bool:
    """Whether values fall, from at least `least` or to 0, and are no percentages."""
    found = sizes(values)
    falls = found == sorted(found, reverse=True) and not str(values[0]).endswith("%")
    return falls and (found[0] >= least or (found[0] > 1 and found[-1] == 0))


_BIRTH = "(inter ?)?(births?|calving)|breeding|litters?|calves"
_LX = r"survivorship|l ?x|surviv\w* (to age( x)?$|from birth)|cum\w* surv\w*"
LIFE = Vocabulary(
    Term("other", r"se|sd|cv|lower|upper|var|variance|notes?|comments?|newborn|expect\w*"),
    Term("other", "x? ?l ?x ?[mbf] ?x|[detk] ?x|log|ln|dying|1000 q ?x|per 1 ?000"),
    Term(
        "birth_interval",
        f"{_BIRTH}|i[bc]i",
        "intervals?|between|spacing|gap|every|i[bc]i",
        "age interval|per",
    ),
    Term("other", _BIRTH, "first|date|month|ratio|weights?|mass|total|per 100"),
    Term("other", "mortality|death", r"cum\w*|instantaneous"),
    # Lx, the time lived in a class, does not start at 1 or 1000.
    Term("survivorship", _LX, holds=lambda values: sizes(values)[0] in (1, 100, 1e3, 1e4, 1e5)),
    Term("survivorship", f"{_LX}|^l( ?[ai])?$", weak=True),
    Term("alive", "s ?x", unless=W.percent, holds=lambda values: _is_cohort(values, 100)),
    Term("survival", "survival|surv|[ps] ?x"),
    Term("mortality", "mortality|death rate|q ?x"),
    Term("weights", "weights?|biomass|mass"),
    Term("births", "births?|young|fecundity|fertility|offspring|[mb] ?x"),
    Term("births", r"fec\w*|fert|natality|maternity|daughters|f ?x|^[mbf] ?[ai]?$", weak=True),
    Term("births", "eggs|seeds|calving|calves", unless="age|stage", weak=True),
    Term("number", "count|numbers?", unless="deaths?|dead|initial|starting|at start$"),
    Term("alive", "alive|survivors|living|[an] ?x"),
    Term("alive", "surviving", holds=lambda values: _is_cohort(values, 1)),
    Term("survival", "surviving|g ?x|phi|supervivencia|survie|^[ps] ?[ai]?$", weak=True),
    Term("initial", "initial|start|starting|abundance|n 0"),
    Term("classes", "class(es)?|ages?|stages?|x|edad|alter"),
    Term("sex", "sex"),
    offered=(
        *("classes", "sex", "survival", "mortality", "survivorship", "alive", "births"),
        *("birth_interval", "weights", "initial", "ignore"),
    ),
)

CAPTURES = Vocabulary(
    Term("history", "^(ch|((capture|encounter|recapture) )?histor(y|ies))$"),
    Term("animals", "^(freq(uency)?|n|count|number|animals|birds|individuals)$"),
    Term("age", r"^age( class)?( (at|when) (first )?(mark|captur|ring|band|releas)\w*)?$"),
    Term("group", "^(group|sex)$"),
    offered=("history", "animals", "age", "group"),
    ask=lambda role, name: f"{role}={name or 'none'!r}",
)

_U, _F = r"surviv\w*|mat u", r"fecund\w*|fertil\w*|reproduction|births?|mat f"
_C, _A = r"clonal\w*|mat c", "projection|full|whole|mat a"
# A title, a corner cell or a sheet's name marks a part of a matrix, or its errors.
MATRICES = Vocabulary(
    Term("errors", "sds?|se|cv|std?|stdev|deviations?|variances?|errors?", unless="means?"),
    Term("U", f"^(mat(rix)? )?[upt]( matrix)?$|{_U}", unless=f"{_F}|{_C}|{_A}"),
    Term("F", f"^(mat(rix)? )?f( matrix)?$|{_F}", unless=f"{_U}|{_C}|{_A}"),
    Term("C", f"^(mat(rix)? )?c( matrix)?$|{_C}", unless=f"{_U}|{_F}|{_A}"),
    Term("A", f"^(mat(rix)? )?a( matrix)?$|{_A}", unless=f"{_U}|{_F}|{_C}"),
)
