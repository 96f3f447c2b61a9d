"""How particles are split, and how an accelerator would run them. See also test_devices.py."""

import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop.filtering import islands
from diffpop.filtering.islands import Swarm, check_devices

KEY = jax.random.key(0)
PARTICLE = {"method": "particle", "key": KEY}
DATA = {"n": dp.observation.Normal([50, 57, 60], sd=4.0)}


class Births(dp.Process):
    rate: float = dp.parameter(at_least=0, at_most=1)

    def __call__(self, state, chance):
        return state.replace(state.counts + chance.round(self.rate * state.counts))


MODEL = dp.Model(births=Births(0.11))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    return lambda: monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def loglik(model):
    return dp.log_likelihood(model, 50, DATA, particles=30_000, **PARTICLE)


def test_the_number_of_islands_depends_on_the_particles_alone(as_on_a_gpu):
    expected = {2: 1, 19_999: 1, 30_000: 3, 10**5: 8, 10**6: 8, 1_600_000: 16, 10**9: 256}
    assert {count: Swarm.of(count).islands for count in expected} == expected
    as_on_a_gpu()
    assert {count: Swarm.of(count).islands for count in expected} == expected


def test_an_accelerator_runs_as_many_islands_at_once_as_fit(as_on_a_gpu, monkeypatch):
    value, slope = jax.value_and_grad(loglik)(MODEL)
    as_on_a_gpu()
    program = jax.export.export(jax.jit(jax.grad(loglik)), platforms=["cuda"])(MODEL).mlir_module()
    assert "tensor<3x10000xf32>" in program
    products = re.findall(r"dot_general.*", program)
    assert all("HIGHEST" in product for product in products)

    widths, real = [], islands.each_row
    monkeypatch.setattr(islands, "each_row", lambda *a: widths.append(a[3]) or real(*a))
    monkeypatch.setattr(islands, "_ROOM", 12_000_000)
    together = jax.value_and_grad(loglik)(MODEL)
    assert widths == [2]
    assert together[0] == pytest.approx(float(value), rel=1e-5)
    assert together[1].births.rate == pytest.approx(float(slope.births.rate), rel=1e-3)


@pytest.mark.parametrize(("devices", "runs"), [(4, 1), (9, 1), (64, 1), (5, 2), (40, 2)])
def test_idle_devices_are_reported_with_the_particles_that_would_use_them(devices, runs):
    mesh, problem = SimpleNamespace(size=devices), SimpleNamespace(series=("n",))
    with pytest.warns(dp.DiffpopWarning, match=f"only {runs} of the {devices} devices") as caught:
        check_devices(Swarm.of(10_000, mesh=mesh), problem, runs)
    enough = int(re.findall(r"particles=(\w+)", str(caught[0].message))[0])
    assert runs * Swarm.of(enough - 1).islands < devices <= runs * Swarm.of(enough).islands
    check_devices(Swarm.of(enough, mesh=mesh), problem, runs)


@pytest.mark.parametrize(
    "call",
    [dp.log_likelihood, dp.filter_states, lambda *a, **k: dp.fit_model(*a, "births.rate", **k)],
)
def test_devices_with_nothing_to_share_are_refused(call):
    with pytest.raises(dp.InputError, match="Kalman filter has nothing to share"):
        call(MODEL, 50, DATA, devices=jax.devices())
    study = {"collars": dp.observation.KnownFates([[18, 2]], chances="births.rate")}
    with pytest.raises(dp.InputError, match="no filters to share"):
        call(MODEL, None, study, devices=jax.devices(), **PARTICLE)
    with pytest.raises(dp.InputError, match="names a device twice"):
        call(MODEL, 50, DATA, devices=jax.devices() * 2, **PARTICLE)


def test_devices_are_refused_inside_another_mesh():
    mesh = jax.make_mesh((1,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    with jax.set_mesh(mesh), pytest.raises(dp.InputError, match="Make this call outside it"):
        dp.log_likelihood(MODEL, 50, DATA, devices=mesh, **PARTICLE)


def test_every_sampler_checks_its_devices():
    surveys = dp.Surveys(np.arange(5.0), [50, 57, 60, 66, 71])
    for sample, given in (
        (dp.sample, (dp.growth.Exponential, surveys)),
        (dp.bayes.sample_hierarchical, (dp.growth.Exponential, [surveys, surveys])),
        (dp.sample_model, (MODEL, 50, DATA)),
    ):
        with pytest.raises(dp.InputError, match="devices must be a Mesh or a list"):
            sample(*given, key=KEY, devices=4)
