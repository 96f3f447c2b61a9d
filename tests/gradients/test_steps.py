"""A derivative is denied when a value jumps, and not because the code branches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.scipy import stats as jstats
from jax.scipy.ndimage import map_coordinates
from scipy import stats

import diffpop as dp

KEY = jax.random.key(0)
KNOTS = np.array([0.0, 0.5, 1.0])
# Each is given its own parameter, which is 0.5, the abundance, which is 10, and a uniform number.
SMOOTH = {
    "probit": lambda x, n, u: jstats.norm.cdf(x),
    "interp": lambda x, n, u: jnp.interp(x * n / 8, KNOTS, np.array([0.2, 0.3, 0.8])),
    "a table": lambda x, n, u: map_coordinates(np.array([0.1, 0.3, 0.8]), [x + u], order=1),
    "sinc": lambda x, n, u: jnp.sinc(x),
    "where": lambda x, n, u: jnp.where(x > u, 1 - jnp.exp(u - x) / 2, jnp.exp(x - u) / 2),
    "a step elsewhere": lambda x, n, u: jstats.expon.pdf(x),
    "steep": lambda x, n, u: jnp.where(x > 0, jax.nn.sigmoid(20 * (x - u)), 0.0),
}
STEPPED = {
    "at the value": lambda x, n, u: jnp.where(x > 0.5, 0.8, 0.2),
    "a slight one on a slope": lambda x, n, u: x + 0.01 * (n > 22 * x),
    "a rare event": lambda x, n, u: 0.5 * (u < x / 500),
    "fine rounding": lambda x, n, u: jnp.round(1e5 * x) / 1e5,
    "a bearing": lambda x, n, u: 0.5 + jnp.arctan2(u - x, -1.0) / 7,
    "a ranking": lambda x, n, u: 0.5 * jnp.argsort(jnp.stack([u, x]))[0],
    "rounding": lambda x, n, u: jnp.floor(n * x * u) / 100,
}
LINKS = SMOOTH | STEPPED


class Survival(dp.Process):
    x: dict

    def __call__(self, state, chance):
        given = state.counts[0, 0, 0], chance.uniform()
        chances = [link(self.x[name], *given) for name, link in LINKS.items()]
        return state.replace(chance.binomial(state.counts, jnp.stack(chances)))


@pytest.fixture(scope="module")
def slopes():
    model = dp.Model(s=Survival({name: np.float64(0.5) for name in LINKS}))
    start = np.full(len(LINKS), 10.0)
    return dp.expectation_and_gradient(
        lambda run: run.total[-1], model, start, 1, 100_000, key=KEY, parameters="s"
    )


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_with_a_branch_has_its_derivative(slopes, name):
    u = (np.arange(1000) + 0.5) / 1000
    exact = 10 * jax.grad(lambda x: jnp.mean(SMOOTH[name](x, 10.0, u)))(0.5)
    error = slopes.model_se.s.x[name]
    assert abs(slopes.model.s.x[name] - exact) < 4 * error < 0.2 * abs(exact)


@pytest.mark.parametrize("name", STEPPED)
def test_a_true_step_has_none(slopes, name):
    assert np.isnan(slopes.model.s.x[name])


class Litters(dp.Process):
    large: float = dp.parameter()

    def __call__(self, state, chance):
        young = chance.poisson(3.0)
        return state.replace(jnp.where(young > self.large, 0.0, young))


def test_a_step_in_the_tail_of_a_drawn_count_is_found():
    def mean(large):
        return dp.expectation(lambda r: r.total[-1], dp.Model(x=Litters(large)), 1, 1, 512, key=KEY)

    assert np.isnan(jax.grad(mean)(8.0))


class Rule(dp.Process):
    act: object = eqx.field(static=True)
    number: float = 12.0

    def __call__(self, state, chance):
        return state.replace(self.act(state.counts * (1 + chance.uniform()), self.number))


def slope(act, statistic=lambda run: run.total[-1], **options):
    def mean(start):
        model = dp.Model(rule=Rule(act))
        return dp.expectation(
            statistic, model, start, 1, 8000, key=KEY, demographic=False, **options
        )

    return jax.grad(mean)(9.0)


def test_continuous_abundance_may_bend_in_a_process_a_statistic_and_an_observer():
    """9 (1 + u) is below 12 a third of the time, when the mean of 1 + u is 7 / 6."""

    def capped(n, most=12.0):
        return jnp.where(n > most, most, n)

    assert slope(capped) == pytest.approx(7 / 18, rel=0.05)

    def worth(run):
        return (
            jnp.interp(run.total[-1], np.array([0, 12.0]), np.array([0, 12.0]))
            + run.observed["n"][-1]
        )

    both = slope(lambda n, _: n, worth, observe={"n": lambda state: capped(state.total)})
    assert both == pytest.approx(14 / 18, rel=0.05)


def test_a_step_on_continuous_abundance_is_refused():
    def halved(n, limit):
        return jnp.where(n > limit, n / 2, n)

    with pytest.raises(dp.InputError, match=r"Line \d+ of test_steps.py compares"):
        slope(halved)
    with pytest.raises(dp.InputError, match="The statistic has a threshold"):
        slope(lambda n, _: n, lambda run: run.total[-1] - 100 * (run.total[-1] == 0))
    with pytest.raises(dp.InputError, match="The statistic has a threshold"):
        slope(lambda n, _: 1e4 * n, lambda run: jnp.floor(run.total[-1]))
    data = {"n": dp.observation.Normal([9.0, 10.0], sd=1.0)}
    options = {"method": "particle", "particles": 100, "key": KEY, "demographic": False}
    with pytest.raises(dp.InputError, match="a result jumps there"):
        jax.grad(dp.log_likelihood, 1)(dp.Model(rule=Rule(halved)), 9.0, data, **options)
    assert np.isnan(jax.jit(slope, static_argnums=0)(halved))
    exact = 7 / 18 + 10 / 18 + 6 * -12 / 81
    assert slope(halved, estimator="difference") == pytest.approx(exact, abs=0.1)


class Growing(dp.Process):
    mean: float = dp.parameter()

    def __call__(self, state, chance):
        edges = special.erf((np.arange(21) - self.mean) / 2**0.5)
        return state.replace(chance.multinomial(state.total, jnp.maximum(jnp.diff(edges), 0) / 2))


def test_chances_that_round_to_zero_are_no_edge_of_a_range():
    model, start = dp.Model(size=Growing(10.0)), 5.0 * (np.arange(20) == 3)
    found = dp.risk.sensitivities(
        lambda run: run.counts[1, 0, 0, 11:].sum(),
        model,
        start,
        1,
        8000,
        key=KEY,
        parameters="size",
    ).iloc[0]
    assert found.note == ""
    assert found.sensitivity == pytest.approx(5 * stats.norm.pdf(1), abs=4 * found.sensitivity_se)
