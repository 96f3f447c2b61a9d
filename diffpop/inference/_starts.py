"""Starting values, read from the data."""

from typing import NamedTuple

import numpy as np

from diffpop._parameters import REAL, Domain
from diffpop.inference.form import RESERVED, unconstrain
from diffpop.inference.problem import Problem

_THETAS = np.array([0.02, 0.3, 1.0, 3.0, 10.0, 40.0, 300.0])


class Starts(NamedTuple):
    """Unconstrained starts, one a row, and the entries that each holds still at first."""

    points: np.ndarray
    waiting: np.ndarray


def starts_for(problem: Problem) -> Starts:
    """Starts spread over what the counts make plausible.

    Some hold a parameter where the law becomes a simpler one (K without bound, theta = 1, no
    threshold) until the rest have settled, so a law never fits worse than one that it contains.
    """
    form, box = problem.form, problem.box
    if isinstance(problem.law, type):
        values, waits = _law_starts(problem)
    else:
        values = {name: np.full(4, float(getattr(problem.law, name))) for name in form.law_names}
        waits = {}
    rows = max((len(column) for column in values.values()), default=4)
    values |= _other_starts(problem, rows)
    points, waiting = np.zeros((rows, len(form.entries))), np.zeros((rows, len(form.entries)), bool)
    for entry, slot in enumerate(form.entries):
        if slot.name in values:
            points[:, entry] = unconstrain(_inside(values[slot.name], slot.domain), slot.domain, np)
        waiting[:, entry] = waits.get(slot.name, slot.name not in values)
    if not isinstance(problem.law, type):
        waiting[:] = False
    points = np.where(problem.free, np.clip(points, box.low, box.high), problem.held_vector)
    return Starts(points, waiting)


def _inside(values: np.ndarray, domain: Domain) -> np.ndarray:
    """Values that fall outside a domain, moved to a spread of points within it."""
    outside = (values <= domain.low) | (values >= domain.high)
    if not outside.any():
        return values
    share = (0.5 + np.arange(len(values)) * 0.618) % 0.9 + 0.05
    if np.isfinite(domain.high - domain.low):
        return np.where(outside, domain.low + share * (domain.high - domain.low), values)
    edge, inward = (domain.low, 1) if np.isfinite(domain.low) else (domain.high, -1)
    return np.where(outside, edge + inward * share * np.maximum(np.abs(values), 1e-3), values)


def _law_starts(problem: Problem) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    form, sizes = problem.form, problem.sizes
    names = set(form.law_names)
    if names <= {"r"}:
        rates = sizes.rate + np.array([0.0, 0.5, -0.5, 3.0]) / sizes.duration
        return dict.fromkeys(names, np.tile(rates, 1 + (form.noise == "both"))), {}

    counts, gaps, rates = problem.growth
    top, middle = sizes.abundance, float(counts.mean())
    slow = max(sizes.rate, 0.3 / sizes.duration)
    brisk = min(max(float(rates.max()), 2 * slow), 1 / float(gaps.min()))
    shaped = bool(names & {"theta", "threshold"})
    thetas = _THETAS if "theta" in names else np.ones(7 if shaped else 1)
    r, capacity = _regressions(counts, gaps, rates, thetas, slow)
    # Rows of r, K and theta. The first has no crowding, and the second is a steady decline.
    falling = max(-sizes.rate, 0.1 / sizes.duration)
    table = [
        (slow, 1e12 * top, 1.0),
        (falling, 1e-20 * top, 0.015) if "theta" in names else (falling / 20, middle / 20, 1.0),
        (brisk, middle, 1.0),
        (2 * slow, 1.5 * top, 1.0),
        (slow, top, 30.0),
        (brisk / 2, (top + middle) / 2, 8.0),
        (3 * brisk if form.step == "flow" else brisk / 4, middle, 3.0),
        *zip(r, capacity, thetas, strict=True),
    ]
    if shaped:
        table += [(slow, 0.97 * top, 300.0), (slow, (top + middle) / 2, 100.0)]
    if shaped and not form.one_step:
        table += [
            (rate, level, theta)
            for rate in (slow, (slow * brisk) ** 0.5)
            for level in (1.02 * top, (top + middle) / 2)
            for theta in (4.0, 12.0, 25.0, 60.0)
        ]
    unknown = [name for name in form.law_names if name not in ("r", "K", "theta", "threshold")]
    repeats = min(4 ** len(unknown), 32)
    r, capacity, theta = np.tile(np.array(table).T, repeats)
    capacity, row = capacity / problem.rough_catchability, np.arange(len(r))
    share = np.array([1e-9, 0.1, 1e-9, 0.5, 0.9, 0.75, 0.3, 1e-9])[row % 8]
    values = {
        "r": r,
        "K": capacity,
        "theta": theta,
        "threshold": share * np.minimum(capacity, top / problem.rough_catchability),
    }
    # A parameter of a user's law may be a rate, a pure number, an abundance or a rate per animal.
    animals = middle / problem.rough_catchability
    magnitudes = np.array([slow, brisk, 1.0, animals, 2 * animals, slow / animals, 1 / animals])
    random = np.random.default_rng(0)
    for name in unknown:
        signs = np.where((form.slot[name].domain == REAL) & (random.random(len(r)) < 0.25), -1, 1)
        values[name] = signs * random.choice(magnitudes, len(r)) * random.lognormal(0, 0.3, len(r))
    waits = {"K": row == 0, "theta": row >= 0, "threshold": row >= 0}
    return {name: values[name] for name in form.law_names}, waits


def _regressions(
    counts: np.ndarray, gaps: np.ndarray, rates: np.ndarray, thetas: np.ndarray, slow: float
) -> tuple[np.ndarray, np.ndarray]:
    """r and K from the straight line of growth rate against abundance to each power theta."""
    top, weights = counts.max(), gaps / gaps.sum()
    crowding = (counts / top) ** thetas[:, None]
    mean = crowding @ weights
    centred = crowding - mean[:, None]
    fall = -(centred * rates) @ weights / (centred**2 @ weights + 1e-30)
    fall = np.maximum(fall, 0.1 * slow)
    r = np.maximum(rates @ weights + fall * mean, 0.05 * fall * mean)
    return r, top * np.exp(np.clip(np.log(r / fall) / thetas, -40, 20))


def _other_starts(problem: Problem, rows: int) -> dict[str, np.ndarray]:
    """Starts for all but the law's parameters and the covariates' effects, which start at 0."""
    sizes, row = problem.sizes, np.arange(rows)
    wanted = [name for name in RESERVED if name in problem.form.slot]
    if wanted == [problem.form.lone_sd]:
        return {wanted[0]: np.full(rows, sizes.change)}
    counts, share = problem.growth[0], problem.rough_catchability
    # The last of these outlasts the recorded losses, so that some start never dies out.
    ample = sizes.abundance + share * np.maximum(problem.steps.loss, 0).sum()
    initial = np.array([counts[0], counts[:3].mean(), counts[0], ample])[row % 4]
    if not problem.form.losses:
        initial = np.where(row % 4 == 3, counts.mean(), initial)
    values = {
        "initial": initial / share,
        "catchability": share * np.array([1.0, 0.3, 2.0, 0.05])[row % 4],
        "process_sd": sizes.change * np.array([0.6, 0.15, 1.0, 0.6, 0.01])[row % 5],
        "survey_sd": sizes.change * np.array([0.5, 0.7, 0.1, 0.3, 1.0])[row % 5],
        "dispersion": np.array([0.3, 0.7, 0.1])[row % 3],
    }
    return {name: values[name] for name in wanted}
