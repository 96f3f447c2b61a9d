import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop.demography import Growth
from diffpop.growth import Exponential, Logistic


def test_each_region_follows_its_own_law(after):
    growth = Growth(Logistic(r=0.5, K=[[[100.0]], [[40.0]]]), step="euler")
    found = after([[[10, 30]], [[10, 30]]], growth)
    np.testing.assert_allclose(found[:, 0], [[13, 39], [10, 30]], rtol=1e-6)


def test_process_noise_is_normal_on_the_log_scale(key, assert_mean):
    growth = Growth(Exponential(r=0.1), process_sd=0.2, autocorrelation=0.5)
    total = dp.simulate(dp.Model(g=growth), 10.5, 2, 20_000, key=key).total
    z = (np.diff(np.log(total)) - 0.1) / 0.2
    assert_mean(z, 0)
    assert_mean(z[:, None] * z[..., None], [[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize("r", [-0.5, 0.0, 0.1, 1.0])
@pytest.mark.parametrize("variance", [0.05, 0.5, 3.7])
def test_demographic_variance(r, variance, key, assert_mean):
    growth = Growth(Exponential(r=r), demographic_variance=variance)
    last = np.asarray(dp.simulate(dp.Model(g=growth), 200, 1, 20_000, key=key).total[:, 1])
    assert (last == np.floor(last)).all()
    assert_mean(last, 200 * np.exp(r))
    assert_mean((last - 200 * np.exp(r)) ** 2, 200 * variance, also=0.06)


def test_the_first_animal_grows_at_the_highest_rate():
    model = dp.Model(g=Growth(Logistic(r=0.5, K=100.0)))
    slope = jax.grad(lambda start: dp.project(model, start, 2).total[-1])(0.0)
    assert slope == pytest.approx(np.e, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Growth(Logistic), "needs a law with its values"),
        (lambda: Growth(Exponential(r=0.1), step="rickers"), "Did you mean 'ricker'"),
        (lambda: Growth(Exponential(r=0.1), process_sd=-1), "process_sd must be"),
        (lambda: Growth(Exponential(r=[0.1, 0.2])), "growth has shape"),
    ],
)
def test_bad_input_is_named(build, message, after):
    with pytest.raises(dp.InputError, match=message):
        after([5, 5], build())
