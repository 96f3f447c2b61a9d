import equinox as eqx
import jax
import numpy as np
import pytest
from jax.nn import sigmoid
from jax.scipy.stats import norm

import diffpop as dp
from diffpop._parameters import declared_values
from diffpop.demography import IntegralProjection
from diffpop.filtering.faults import model_cautions
from diffpop.filtering.problem import pose

pytestmark = pytest.mark.usefixtures("x64")

KEY, COUNT = jax.random.key(0), 18
RATES = {"survival": 1.0, "births": 0.1, "crowding": 0.002}
MESH = dp.data.Mesh((0.0, 6.0), COUNT)
START = np.round(300 * np.asarray(norm.pdf(MESH.sizes, 3.0, 0.6)) * MESH.width)


def herd(p, density=0.0):
    alive = sigmoid(p["survival"] - p["crowding"] * density)
    return dp.matrix.integral_projection(
        lambda y, z: alive * norm.pdf(y, 1.7 + 0.5 * z, 0.4),
        lambda y, z: p["births"] * z * norm.pdf(y, 2.2, 0.4),
        MESH.limits,
        COUNT,
    )


def by_hand(survival=1.0, density=0.0):
    y, z = MESH.sizes[:, None], MESH.sizes

    def bell(mean):
        return np.exp(-(((y - mean) / 0.4) ** 2) / 2) / (0.4 * np.sqrt(2 * np.pi)) * MESH.width

    return bell(1.7 + 0.5 * z) / (1 + np.exp(0.002 * density - survival)), 0.1 * z * bell(2.2)


def test_coefficients_follow_the_year_the_region_and_its_biomass():
    survival = np.array([[1.0, 2.0], [0.0, 0.5]])
    life = IntegralProjection(
        herd,
        RATES | {"survival": dp.Schedule(survival)},
        density_dependent=True,
        weights=MESH.sizes,
        by_region="survival",
    )
    rate = 0.5 * MESH.between(3.5)
    start = np.stack([START, 2 * START])
    run = dp.project(
        dp.Model(life=life, cull=dp.policy.Proportional(rate)), start[:, None], steps=2
    )
    for region, n in enumerate(start):
        for year in survival:
            n = (1 - rate) * (sum(by_hand(year[region], MESH.sizes @ n)) @ n)
        np.testing.assert_allclose(run.counts[-1, region, 0], n, rtol=1e-9)
    matrix = life.matrix(step=1, density=50, region=1)
    np.testing.assert_allclose(matrix.U, by_hand(0.5, 50)[0], rtol=1e-9)


def test_a_step_has_the_moments_of_its_year_effect_and_of_whole_animals():
    life = IntegralProjection(herd, RATES, sd={"survival": 0.2}, max_litter=1)
    runs = dp.simulate(dp.Model(life=life), START, steps=1, replicates=4000, key=KEY)
    deviates, weights = np.polynomial.hermite_e.hermegauss(15)
    chances = np.array([[part.sum(0) for part in by_hand(1 + 0.2 * z)] for z in deviates])
    means, variances = chances.sum(1) @ START, (chances * (1 - chances)).sum(1) @ START
    mean = np.average(means, weights=weights)
    variance = np.average(variances + (means - mean) ** 2, weights=weights)
    total = np.asarray(runs.total[:, 1])
    assert (total % 1 == 0).all()
    assert total.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 4000))
    assert total.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 4000))


def test_a_fit_is_the_peak_of_a_kalman_filter_written_by_hand():
    counts = np.array([np.nan, 325, 338, 372, 380, 421, 431, 470])
    large = MESH.between(3.0)

    def log_likelihood(survival):
        (U, F), n, P, total = by_hand(survival), START, np.zeros((COUNT, COUNT)), 0.0
        for count in counts[1:] / 2:
            P = (U + F) @ P @ (U + F).T + np.diag((U + F) @ n) - U * n @ U.T
            n = (U + F) @ n
            spread, miss = large @ P @ large + 25, count - large @ n
            total -= (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
            n, P = n + P @ large * miss / spread, P - np.outer(P @ large, P @ large) / spread
        return total

    census = dp.observation.Normal(counts / 2, sd=5.0, of=lambda state: state.counts[0, 0] @ large)
    model = dp.Model(life=IntegralProjection(herd, RATES))
    fit = dp.fit_model(model, START, {"census": census}, free="life.rates.survival")
    best, h = fit.params["life.rates.survival"], 1e-3
    left, peak, right = (log_likelihood(best + shift) for shift in (-h, 0, h))
    assert fit.converged
    assert not fit.warnings
    assert fit.loglik == pytest.approx(peak, rel=1e-8)
    assert abs(right - left) / (2 * h) < 1e-2
    assert fit.se["life.rates.survival"] == pytest.approx(
        h / np.sqrt(2 * peak - left - right), 1e-3
    )


def test_the_mesh_is_checked_again_at_coefficients_that_a_fit_has_moved():
    def drifting(p):
        survival = lambda y, z: 0.8 * norm.pdf(y, p["shift"] + 0.5 * z, 0.4)  # noqa: E731
        young = lambda y, z: 0.1 * z * norm.pdf(y, 2.2, 0.4)  # noqa: E731
        return dp.matrix.integral_projection(survival, young, MESH.limits, COUNT)

    model = dp.Model(life=IntegralProjection(drifting, {"shift": 1.7}))
    moved = eqx.tree_at(lambda model: model.life.rates.shift, model, np.array(3.0))
    data = {"census": dp.observation.Normal([300, 310], sd=5.0)}
    *_, caution = model_cautions(pose(moved, START, data, True, True, KEY)[1])
    assert caution.startswith("life, as fitted: The limits evict")
    with pytest.warns(dp.DiffpopWarning) as caught:
        IntegralProjection(drifting, {"shift": dp.Schedule([1.7, 1.7, 3.0, 1.7])})
    assert str(caught[-1].message).startswith("In step 2: The limits evict")


class Coefficients(eqx.Module):
    survival: float
    births: float = dp.parameter(above=0)
    crowding: float = 0.0


def test_parameters_have_plain_names_and_their_bounds():
    life = IntegralProjection(lambda p: herd(vars(p)), Coefficients(1.0, 0.1), sd={"survival": 0.2})
    bounds = {name: domain.low for name, _, domain in declared_values(life)}
    assert bounds == {"rates.births": 0, "sd.survival": 0}


@pytest.mark.parametrize(
    ("build", "rates", "options", "message"),
    [
        ("herd", RATES, {}, "build must be a function"),
        (lambda p: np.eye(2), RATES, {}, "must return a StageMatrix that is split"),
        (lambda p, density: 0, RATES, {}, r"density_dependent=False, build must take \(rates\)"),
        (herd, [1.0], {}, "rates must be a dict"),
        (herd, RATES | {"births": np.nan}, {}, "rates.births must be a finite number"),
        (herd, RATES, {"sd": {"survial": 0.1}}, "Did you mean 'survival'"),
        (herd, RATES, {"sd": {"survival": -0.1}}, "sd.survival must be finite and at least 0"),
        (herd, RATES, {"weights": 2.0}, "needs density_dependent=True"),
        (herd, RATES, {"by_region": ["births"]}, "needs a value for each region"),
        (herd, RATES | {"births": 1.0}, {"max_litter": 1}, "max_litter is 1"),
    ],
)
def test_bad_input_is_named(build, rates, options, message):
    with pytest.raises(dp.InputError, match=message):
        IntegralProjection(build, rates, **options)


def test_a_start_that_does_not_fit_the_mesh_is_refused():
    with pytest.raises(dp.InputError, match=r"life: The matrix has 18 stages.* not \(1, 1, 1\)"):
        dp.project(dp.Model(life=IntegralProjection(herd, RATES)), 300, steps=1)
