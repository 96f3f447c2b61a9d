"""Starting values, read from the data. Arrays have a row for each series and a column a start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diffpop._parameters import REAL, Domain
from diffpop.inference.coordinates import unconstrain
from diffpop.inference.form import Form
from diffpop.inference.optimiser import Box
from diffpop.inference.problem import Problem

_THETAS = (1e-4, 0.3, 1.0, 3.0, 10.0, 40.0, 300.0)
_KNOWN = ("r", "K", "theta", "threshold")
_SETTLING = -3  # the family in which a trajectory sinks slowly to K


class Starts(NamedTuple):
    points: np.ndarray  # (series, starts, entries), unconstrained
    waiting: np.ndarray  # (starts, entries): held still until the rest have settled
    family: np.ndarray  # (starts,): starts of one family are likely to reach the same optimum


class _Clues(NamedTuple):
    """What the counts suggest. The first three have a column a gap, padded with no weight."""

    counts: np.ndarray
    weights: np.ndarray
    rates: np.ndarray
    top: np.ndarray
    duration: np.ndarray
    rate: np.ndarray
    change: np.ndarray
    catchability: np.ndarray
    lost: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (values * self.weights).sum(axis=-1, keepdims=True)

    def quantiles(self, values: np.ndarray, shares: Sequence[float]) -> list[np.ndarray]:
        ordered = np.sort(np.where(self.weights > 0, values, np.inf), axis=1)
        last = (self.weights > 0).sum(axis=1, keepdims=True) - 1
        return [np.take_along_axis(ordered, np.round(s * last).astype(int), 1) for s in shares]


def starts_for(problems: Sequence[Problem], box: Box) -> Starts:
    """Starts spread over what the counts make plausible, for problems of one form.

    Some put a parameter where the law becomes a simpler one (K without bound, theta = 1, no
    threshold) and wait there, so a law does not fit worse than one that it contains.
    """
    form, clues = problems[0].form, _clues(problems)
    if isinstance(problems[0].law, type):
        values, family = _law_starts(form, clues)
        waits = {"K": family < 0, "theta": True, "threshold": True}
    else:
        family, waits = np.arange(5), {}
        values = {n: np.array([[getattr(p.law, n)] for p in problems]) for n in form.law_names}
    values |= _other_starts(form, clues, len(family))
    if "initial" in values:
        early = clues.weights.cumsum(axis=1) - clues.weights < 0.4
        level = clues.mean(clues.counts * early) / clues.mean(early) / clues.catchability
        values["initial"] = np.where(family == _SETTLING, level, values["initial"])
    points = np.zeros((len(problems), len(family), len(form.entries)))
    waiting = np.zeros(points.shape[1:], bool)
    for entry, slot in enumerate(form.entries):
        if slot.name in values:  # The effects of covariates start at 0.
            inside = _inside(np.broadcast_to(values[slot.name], points.shape[:2]), slot.domain)
            points[..., entry] = unconstrain(inside, slot.domain, np)
        waiting[:, entry] = waits.get(slot.name, False)
    held = np.array([problem.held_vector for problem in problems])
    points = np.clip(points, box.low[:, None], box.high[:, None])
    return Starts(np.where(box.free[:, None], points, held[:, None]), waiting, family)


def _clues(problems: Sequence[Problem]) -> _Clues:
    gaps = np.zeros((3, len(problems), max(len(problem.growth[0]) for problem in problems)))
    for row, problem in enumerate(problems):
        gaps[:, row, : len(problem.growth[0])] = problem.growth
    totals = [
        (*p.sizes, p.rough_catchability, np.maximum(p.steps.loss, 0).sum() if p.form.losses else 0)
        for p in problems
    ]
    weights = gaps[1] / gaps[1].sum(axis=1, keepdims=True)
    return _Clues(gaps[0], weights, gaps[2], *np.array(totals).T[..., None])


def _inside(values: np.ndarray, domain: Domain) -> np.ndarray:
    """Values that fall outside a domain, moved to a spread of points within it."""
    outside = (values <= domain.low) | (values >= domain.high)
    if not outside.any():
        return values
    share = (0.5 + np.arange(values.shape[1]) * 0.618) % 0.9 + 0.05
    if np.isfinite(domain.high - domain.low):
        return np.where(outside, domain.low + share * (domain.high - domain.low), values)
    edge, inward = (domain.low, 1) if np.isfinite(domain.low) else (domain.high, -1)
    return np.where(outside, edge + inward * share * np.maximum(np.abs(values), 1e-3), values)


def _law_starts(form: Form, clues: _Clues) -> tuple[dict[str, np.ndarray], np.ndarray]:
    names = set(form.law_names)
    if names <= {"r"}:
        shifts = np.tile([0.0, 0.5, -0.5, 3.0], 2 if form.noise == "both" else 1)
        rates = clues.rate + shifts / clues.duration
        return dict.fromkeys(names, rates), np.arange(len(shifts))
    unknown = [name for name in form.law_names if name not in _KNOWN]
    table = _crowded_starts(form, clues) * min(3 ** len(unknown), 18)
    r, capacity, theta = (
        np.hstack([np.broadcast_to(row[column], clues.top.shape) for row in table])
        for column in (1, 2, 3)
    )
    column = np.arange(len(table))
    family = np.array([row[0] for row in table])
    share = np.array([1e-9, 0.5, 0.9, 1e-9, 0.1, 0.75, 0.3])[column % 7]
    if "threshold" in names:
        family = np.where(family < 0, family, column % 7)
    values = {
        "r": r,
        "K": capacity / clues.catchability,
        "theta": theta,
        "threshold": share * np.minimum(capacity, clues.top) / clues.catchability,
    }
    # A parameter of a user's law may be a rate, a pure number, an abundance or a rate per animal.
    animals, random = clues.mean(clues.counts) / clues.catchability, np.random.default_rng(0)
    for name in unknown:
        sizes = [r, 1.0, animals, 2 * animals, r / animals, 1 / animals]
        signs = np.where(
            (form.slot[name].domain == REAL) & (random.random(len(table)) < 0.25), -1, 1
        )
        chosen = np.choose(random.integers(len(sizes), size=len(table)), sizes)
        values[name] = signs * chosen * random.lognormal(0, 0.3, len(table))
        family = column % 24
    return {name: values[name] for name in form.law_names}, family


def _crowded_starts(form: Form, clues: _Clues) -> list[tuple]:
    """Rows of family, r, K and theta. Negative families are steady growth and kinds of decline."""
    top, middle = clues.top, clues.mean(clues.counts)
    slow = np.maximum(clues.rate, 0.3 / clues.duration)
    falling = np.maximum(-clues.rate, 0.1 / clues.duration)
    shaped = "theta" in form.law_names
    gap = clues.duration / (clues.weights > 0).sum(axis=1, keepdims=True)
    rates = [np.clip(q, slow / 2, 2 / gap) for q in clues.quantiles(clues.rates, (0.7, 0.85, 1))]
    table: list[tuple] = [
        (-1, slow, 1e12 * top, 1.0),
        (-2, falling / 1e6, middle / 1e6, 1.0),
        (-2, falling / 690, 1e-300, 1.0),
        (-2, falling / 0.069, 1e-300, 1e-4),
    ]
    if form.noise == "observation":
        table.append((_SETTLING, 1 / clues.duration, clues.quantiles(clues.counts, [0.3])[0], 1.0))
        # With r near 0 the law is a decline that slows as a power of time.
        for theta in (10.0, 100.0) if shaped else ():
            table.append((-4, 2e-6 / theta / clues.duration, middle * 1e-6 ** (1 / theta), theta))
    for family, theta in enumerate(_THETAS if shaped else (1.0,)):
        r, capacity = _regression(clues, theta, slow)
        pairs = [(r, capacity), (2.5 * r, capacity)]
        if theta <= 3:
            pairs += [(rates[2] / min(theta, 1), middle), (2 * slow / min(theta, 1), 1.5 * top)]
        if theta >= 10 or not shaped:
            levels = [*clues.quantiles(clues.counts, (0.6, 0.85)), 0.98 * top]
            pairs += [(rate, level) for rate in (slow, *rates) for level in levels]
        table += [
            (family if shaped else row % 4, rate, level, theta)
            for row, (rate, level) in enumerate(pairs)
        ]
    return table + (_ceiling_starts(form, clues, slow) if shaped and form.step == "flow" else [])


def _ceiling_starts(form: Form, clues: _Clues, slow: np.ndarray) -> list[tuple]:
    """Steady growth up to an abrupt ceiling, which has an optimum for each split of the gaps."""
    gaps = clues.weights * clues.duration
    after = clues.counts * np.exp(np.clip(clues.rates * gaps, -30, 30))
    order = np.cumsum(gaps, axis=1) if form.noise == "observation" else clues.counts
    order = order * (gaps > 0)
    shares = np.linspace(0.0, 0.96, 13).tolist()
    table = []
    for row, split in enumerate(clues.quantiles(order, shares)):
        below, above = order <= split, (order > split) | (split == order.max(1, keepdims=True))
        level = clues.mean(after * above) / clues.mean(above)
        rate = clues.mean(clues.rates * below) / clues.mean(below)
        if form.noise == "observation":
            rate = np.log(level / clues.counts[:, :1]) / split
        table.append((len(_THETAS) + row // 5, np.maximum(rate, slow / 10), level, 2000.0))
    return table


def _regression(clues: _Clues, theta: float, slow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r and K from the straight line of growth rate against abundance to the power theta."""
    crowding = (clues.counts / clues.top) ** theta
    mean = clues.mean(crowding)
    fall = -clues.mean((crowding - mean) * clues.rates) / (
        clues.mean((crowding - mean) ** 2) + 1e-30
    )
    fall = np.maximum(fall, 0.1 * slow / min(theta, 1))
    r = np.maximum(clues.rate + fall * mean, 0.05 * fall * mean + 1e-30)
    return r, clues.top * np.exp(np.clip(np.log(r / fall) / theta, -40, 20))


def _other_starts(form: Form, clues: _Clues, starts: int) -> dict[str, np.ndarray]:
    """Starts for the parameters that are not the law's."""

    def cycle(*choices: np.ndarray | float) -> np.ndarray:
        return np.hstack(choices)[..., np.arange(starts) % len(choices)]

    first = clues.counts[:, :1]
    early = np.average(clues.counts[:, :3], 1, clues.weights[:, :3], keepdims=True)
    # The last of these outlasts the recorded losses, so that some start never dies out.
    ample = clues.top + clues.catchability * clues.lost if form.losses else (first + early) / 2
    values = {
        "initial": cycle(first, early, first, ample) / clues.catchability,
        "catchability": clues.catchability * cycle(1.0, 0.3, 2.0, 0.05),
        "process_sd": clues.change * cycle(0.6, 0.15, 1.0, 0.6, 0.01),
        "survey_sd": clues.change * cycle(0.5, 0.7, 0.1, 0.3, 1.0),
        "dispersion": cycle(0.3, 0.7, 0.1),
    }
    return {name: value for name, value in values.items() if name in form.slot}
