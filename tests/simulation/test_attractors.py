"""Attractors against the closed forms of the logistic and Ricker maps, and against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import diffpop as dp


def logistic(r):
    """x' = (1 + r) x (1 - x), with x = r N / (1 + r) / K."""
    return dp.Model(growth=dp.demography.Growth(dp.growth.Logistic(r, 100.0), step="euler"))


def two_cycle(r):
    return 50 * (r + 2 + np.array([1, -1]) * np.sqrt(r**2 - 4)) / r


def slope(function, at, step=1e-6):
    return (function(at + step) - function(at - step)) / (2 * step)


def settled(step, start, period, steps=3000):
    """One period of a long NumPy iteration."""
    path = [np.asarray(start, float)]
    for time in range(steps * period + period - 1):
        path.append(step(path[-1], time))
    return np.array(path[-period:])


def from_its_peak(cycle):
    return np.roll(cycle, -np.argmax(cycle.reshape(len(cycle), -1).sum(1)), 0)


@pytest.mark.parametrize(
    ("r", "start"), [(2.3, 50), (2.3, 100), (2.002, 50), (2.002, 100), (5**0.5, 50)]
)
def test_the_logistic_two_cycle_however_small_and_from_the_unstable_point(r, start):
    found = dp.attractor(logistic(r), start)
    assert (found.kind, found.period, found.stable, found.cause) == ("cycle", 2, True, None)
    np.testing.assert_allclose(found.total, np.tile(two_cycle(r), 128), rtol=5e-5)
    assert found.mean_total == pytest.approx(50 + 100 / r, rel=1e-5)
    assert found.multipliers == pytest.approx([5 - r**2], abs=1e-4)
    assert np.exp(2 * found.lyapunov) == pytest.approx(abs(5 - r**2), abs=1e-4)
    tables = [found.sensitivities(lambda at, phase=phase: at.total[phase]) for phase in (0, 1)]
    slopes = [table["sensitivity"]["growth.law.r"] for table in tables]
    assert slopes == pytest.approx(slope(two_cycle, r), rel=0.01 if r < 2.1 else 1e-4)
    elasticities = found.sensitivities()["elasticity"][["growth.law.r", "growth.law.K"]]
    assert list(elasticities) == pytest.approx([-2 / (r + 2), 1], rel=1e-3)


@pytest.mark.parametrize("r", [0.002, 1.0, 1.999, 1.9999])
def test_a_damped_oscillation_is_a_point(r):
    found = dp.attractor(logistic(r), 5)
    assert (found.kind, found.period) == ("point", 1)
    assert found.cycle.ravel() == pytest.approx([100], rel=1e-4)
    assert np.exp(found.lyapunov) == pytest.approx(abs(1 - r), abs=1e-6)


def test_what_float32_cannot_tell_is_said_so():
    for r in (1.99999, 2.0, 2.00001):
        with pytest.warns(dp.DiffpopWarning, match="at a bifurcation"):
            found = dp.attractor(logistic(r), 50)
        assert (found.kind, found.period, found.converged) == ("unresolved", 0, False)
        assert np.isnan(found.mean_total)
    with pytest.warns(dp.DiffpopWarning, match="rounding spoils"):
        found = dp.attractor(logistic(2.0002), 50)
    assert found.period == 2
    with pytest.raises(dp.InputError, match="float64"):
        found.sensitivities()


def test_doublings_and_the_window_of_period_three():
    periods = {6**0.5 - 1e-3: 2, 6**0.5 + 1e-3: 4, 2.55: 8, 8**0.5 - 1e-4: 0, 8**0.5 + 1e-4: 3}
    assert {r: dp.attractor(logistic(r), 50).period for r in periods} == periods
    assert dp.attractor(logistic(2.56991), 50).kind == "long cycle"  # Its period is 128.


@pytest.mark.parametrize("start", [10, 50, 100])
def test_full_chaos_has_the_exponent_log_two(start):
    found = dp.attractor(logistic(3.0), start)
    assert (found.kind, found.chaotic, found.period, found.stable) == ("chaos", True, 0, False)
    assert 0 < found.lyapunov_se < 1e-3
    assert found.lyapunov == pytest.approx(np.log(2), abs=2e-3)
    assert abs(found.mean_total - 200 / 3) < 4 * found.mean_total_se < 2
    now, after = np.asarray(found.total[:-1]), found.total[1:]
    np.testing.assert_allclose(after, now * (4 - 0.03 * now), atol=1e-3)
    with pytest.raises(dp.InputError, match=r"no derivative.*chaotic"):
        found.sensitivities()
    with pytest.raises(dp.InputError, match="no cycle"):
        _ = found.cycle


def test_a_chaotic_transient_and_an_empty_start_end_in_extinction():
    for r, start in ((3.00001, 10), (2.3, 0)):
        with pytest.warns(dp.DiffpopWarning, match="would increase"):
            found = dp.attractor(logistic(r), start)
        assert (found.kind, found.mean_total, found.stable) == ("extinct", 0, False)


def test_an_exponent_has_no_derivative():
    table = dp.attractor(logistic(2.3), 50).sensitivities(lambda found: found.lyapunov)
    assert set(table["note"]) == {"no derivative"}


def beetles(n, b, survival, eaten, xp=np):
    larvae, pupae, adults = n
    eggs = b * adults * xp.exp(-0.01209 * larvae - 0.01155 * adults)
    return xp.stack([eggs, 0.7945 * larvae, pupae * xp.exp(-eaten * adults) + survival * adults])


def moratorium(n, is_open, a, xp=np):
    """Half are taken from when there are 80 until there are 30."""
    is_open = n.sum() > xp.where(is_open, 30, 80)
    n = n * xp.where(is_open, 0.5, 1.0)
    return n * xp.exp(a * (1 - n.sum() / 100)), is_open


class Maps(dp.Process):
    """Several maps of three classes, so that they share one compilation."""

    which: float
    values: np.ndarray = dp.parameter()

    def initial_memory(self, state, chance):
        return jnp.array(False), state.total

    def __call__(self, state, chance):
        (a, b, c), n = self.values, state.counts[0, 0]
        is_open, before = state.memory
        fished, is_open = moratorium(n, is_open, a, jnp)
        maps = {
            "beetles": beetles(n, a, b, c, jnp),
            "ricker": n * jnp.exp(jnp.stack([a, b, c]) * (1 - n / np.array([100, 1e7, 100]))),
            "semelparous": jnp.stack([a * n[1], 0.5 * n[0] / (1 + 0.01 * n[0] + b * n[1]), 0.0]),
            "delayed": n * jnp.exp(a * (1 - before / 100)),
            "moratorium": fished * np.array([1, 0, 0]),
            "limited": n * (a + b * chance.below(n.sum(), c)),
            "linear": n * (a + b * (state.time % 2)) + c,
        }
        assert tuple(maps) == NAMES
        after = jnp.stack(list(maps.values()))[self.which.astype(int)]
        is_open &= self.which == NAMES.index("moratorium")
        return state.replace(after).remember((is_open, state.total))


NAMES = ("beetles", "ricker", "semelparous", "delayed", "moratorium", "limited", "linear")


def of_map(name, values, start):
    values, start = (np.pad(np.array(x, float), (0, 3 - len(x))) for x in (values, start))
    return dp.attractor(dp.Model(map=Maps(NAMES.index(name), values)), start)


def slopes_of(found, of=None):
    return found.sensitivities(of, "map.values")["sensitivity"].to_numpy()


def test_the_beetles_two_cycle_against_differences(x64):
    def cycle(values):
        return from_its_peak(settled(lambda n, _: beetles(n, *values), [250, 5, 100], 2, 500))

    values = np.array([11.68, 0.6, 0.0047])
    found = of_map("beetles", values, [250, 5, 100])
    np.testing.assert_allclose(found.cycle[:, 0, 0], cycle(values), rtol=1e-10)
    moves = 1e-6 * np.diag(values)
    exact = np.stack([(cycle(values + h) - cycle(values - h)) / 2 / h.sum() for h in moves], -1)
    for at in np.ndindex(2, 3):
        slopes = slopes_of(found, lambda one, at=at: one.counts[:, 0, 0][at])
        np.testing.assert_allclose(slopes, exact[at], rtol=1e-5)
    np.testing.assert_allclose(slopes_of(found), exact.mean(0).sum(0), rtol=1e-5)


def test_the_beetles_at_rest_and_in_chaos(x64):
    rest = of_map("beetles", [6.598, 0.992271, 0.0047], [250, 5, 100])
    assert rest.cycle.ravel() == pytest.approx([22.753, 18.077, 384.272], abs=5e-4)
    assert slopes_of(rest)[0] * 6.598 / rest.mean_total == pytest.approx(0.167249, abs=1e-6)
    assert of_map("beetles", [6.598, 0.04, 0.35], [250, 5, 100]).kind == "chaos"


def test_a_ricker_cycle_beside_a_far_larger_class_and_from_a_tiny_start(x64):
    r = 2.2
    reach = optimize.brentq(lambda u: u - np.tanh(r * u / 2), 0.01, 1, xtol=1e-14)
    found = of_map("ricker", [r, 0.5, -1], [1e-30, 5e6])
    np.testing.assert_allclose(found.cycle[:, 0, 0, 0], [100 + 100 * reach, 100 - 100 * reach])
    assert found.multipliers[0] == pytest.approx(0.25)
    rise = reach * (1 - reach**2) / (2 - r * (1 - reach**2))
    assert slopes_of(found, lambda at: at.total[0])[0] == pytest.approx(100 * rise)
    assert slopes_of(found) == pytest.approx([0, 0, 0], abs=1e-6)


def test_synchronous_cycles_with_an_empty_class(x64):
    synchronous = [[200, 0, 0], [0, 100 / 3, 0]]
    found = of_map("semelparous", [6, 0.2], [10, 10])
    np.testing.assert_allclose(found.cycle[:, 0, 0], synchronous, atol=0)
    assert found.stable
    assert slopes_of(found, lambda at: at.total[0]) == pytest.approx([50, 0, 0])
    assert of_map("semelparous", [6, 0.001], [10, 10]).kind == "point"
    with pytest.warns(dp.DiffpopWarning, match="would increase"):
        found = of_map("semelparous", [6, 0.001], [10, 0])
    np.testing.assert_allclose(found.cycle[:, 0, 0], synchronous, atol=0)
    assert not found.stable
    assert found.multipliers[0] == pytest.approx(3 / (1 + 0.1 / 3))


def test_what_processes_remember_is_part_of_the_state(x64):
    def step(state, _):
        n, is_open = moratorium(state[:1], state[1], 0.5)
        return np.append(n, is_open)

    found = of_map("moratorium", [0.5], [50])
    assert found.period == 9
    expected = from_its_peak(settled(step, [50, 0], 9, 30)[:, 0])
    np.testing.assert_allclose(found.total[:9], expected)
    circle = of_map("delayed", [1.05], [50])
    assert circle.kind == "quasiperiodic"
    assert circle.lyapunov == pytest.approx(0, abs=3e-4)
    assert circle.mean_total == pytest.approx(100, abs=0.02)


def test_a_breeding_limit_turns_the_log_of_the_count_round_a_circle(x64):
    found = of_map("limited", [0.92, 0.14, 40], [35])
    assert found.kind == "quasiperiodic"
    assert found.mean_total == pytest.approx(40 * 0.14 / np.log(1.06 / 0.92), rel=1e-4)


@pytest.mark.parametrize(
    ("values", "kind", "cause"),
    [
        ([1.5], "unbounded", "goes on growing"),
        ([1.005], "unbounded", "goes on growing"),
        ([1.0001], "unresolved", "had not settled"),
        ([1.0], "unresolved", "lacks density dependence"),
        ([1, 0, -1], "broken", "negative"),
        ([0.5, 0.1, 1], "broken", "changes with time"),
    ],
)
def test_no_attractor_is_said_so(values, kind, cause, x64):
    with pytest.warns(dp.DiffpopWarning, match=cause):
        found = of_map("linear", values, [500, 500, 500])
    assert (found.kind, found.converged, found.stable) == (kind, False, False)
    assert np.isnan(found.mean_total)
    with pytest.raises(dp.InputError, match=cause):
        found.sensitivities()


def test_a_slow_decline_is_extinction(x64):
    found = of_map("linear", [0.998], [500, 5, 5])
    assert (found.kind, found.mean_total, found.stable) == ("extinct", 0, True)


def test_forcing_and_yields_at_cut_offs_that_tie():
    levels = dp.Schedule([60, 70, 70], repeat=True)
    growth = dp.demography.BirthDeath(0.5, 0.1, breeding_limit=60)
    model = dp.Model(growth=growth, cull=dp.policy.Escapement(levels))
    found = dp.attractor(model, 35, forcing=2)
    run = dp.project(model, 35, 66)
    assert (found.period, found.lyapunov) == (6, -np.inf)
    np.testing.assert_allclose(found.total[:6], run.total[60:66], rtol=1e-6)
    np.testing.assert_allclose(found.removed["cull"][:6], run.removed["cull"][60:], atol=1e-4)
    np.testing.assert_allclose(found.mean_removed["cull"], run.removed["cull"][60:].mean(), 1e-5)


def test_a_decline_that_stalls_at_underflow_is_extinction():
    found = dp.attractor(logistic(0.5) | {"cull": dp.policy.Proportional(0.45)}, 50)
    assert repr(found).startswith("<Attractor: extinct; mean total 0;")
    assert found.lyapunov == pytest.approx(np.log(1.5 * 0.55), rel=1e-5)


class Seasons(dp.Process):
    wave: float
    cull: float

    def __call__(self, state, chance):
        rate = 1.5 * (1 + self.wave * jnp.sin(2 * jnp.pi * state.time / 12)) - 0.015 * state.counts
        return state.replace(state.counts * jnp.exp(rate - self.cull * (state.time % 365 == 364)))


def test_seasons_may_be_a_sine_of_the_time_and_a_rare_event_is_noticed():
    found = dp.attractor(dp.Model(life=Seasons(0.3, 0.0)), 50, forcing=12)
    # Log growth averages 0 over the cycle.
    assert (found.period, found.mean_total) == (12, pytest.approx(100, rel=1e-5))
    with pytest.warns(dp.DiffpopWarning, match="changes with time"):
        assert dp.attractor(dp.Model(life=Seasons(0.3, 0.5)), 50, forcing=12).kind == "broken"


def test_bad_input():
    def scheduled(repeat):
        return logistic(2.0) | {"cull": dp.policy.Quota(dp.Schedule([1, 2, 3], repeat))}

    for model, start, options, message in (
        (scheduled(False), 50, {}, "cull has a Schedule that ends"),
        (scheduled(True), 50, {"forcing": 2, "max_period": 5}, "repeats in 6 steps"),
        (logistic(2.0), dp.Draws([40, 50]), {}, "one set of parameters"),
        (logistic(2.0), -1, {}, "initial must be"),
        (logistic(2.0), 50, {"steps": 0}, "steps must be"),
        (logistic(2.0), 50, {"steps": 10**10}, "more than 1,000,000,000"),
        (logistic(2.0), 50, {"forcing": 1.5}, "forcing must be"),
    ):
        with pytest.raises(dp.InputError, match=message):
            dp.attractor(model, start, **options)
    with pytest.raises(dp.InputError, match="one real number"):
        dp.attractor(logistic(2.3), 50).sensitivities(lambda found: found.total)
