import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import diffpop as dp
from diffpop._runtime import threads

KEY = jax.random.key(0)
NDUMU = dp.Model(removal=dp.policy.Quota(2), growth=dp.demography.BirthDeath(0.14, 0.08))


class Act(dp.Process):
    """Any function of the state and chance, as a process."""

    function: object = eqx.field(static=True)

    def __call__(self, state, chance):
        return self.function(state, chance)


@pytest.fixture(scope="module")
def runs():
    return dp.simulate(NDUMU, 35, steps=50, replicates=20_000, key=KEY)


def test_ndumu_matches_the_markov_chain(runs):
    risk = dp.risk.extinction(runs)
    assert abs(risk.value[-1] - 0.46511) < 4 * risk.se[-1]
    last = np.asarray(runs.total[:, -1])
    assert abs(last.mean() - 66.775) < 4 * stats.sem(last)


def test_animals_are_whole_and_none_is_removed_that_is_not_there(runs):
    total = np.asarray(runs.total)
    assert total.min() == 0
    assert np.all(total == np.floor(total))
    np.testing.assert_array_equal(runs.removed["removal"], np.minimum(total[:, :-1], 2))


def test_a_path_depends_on_neither_replicates_nor_threads_nor_jit(runs, monkeypatch):
    monkeypatch.setattr(threads, "workers", lambda: 3)
    fewer = dp.simulate(NDUMU, 35, steps=50, replicates=9001, key=KEY)
    np.testing.assert_array_equal(fewer.total, runs.total[:9001])
    streamed = [block.total for block in dp.simulate_blocks(NDUMU, 35, 50, 9001, key=KEY)]
    np.testing.assert_array_equal(np.concatenate(streamed), fewer.total)

    def sweep(quota):
        return dp.simulate(NDUMU | {"removal": dp.policy.Quota(quota)}, 35, 50, 7, key=KEY).total

    swept = jax.jit(jax.vmap(sweep))(jnp.array([2.0, -1.0]))
    np.testing.assert_array_equal(swept[0], runs.total[:7])
    assert np.isnan(swept[1]).all()


def test_new_values_keys_and_replicates_compile_nothing(runs, compilations):
    model = eqx.tree_at(lambda m: (m.removal.number, m.growth.birth), NDUMU, (3, 0.15))
    again = dp.simulate(model, 41.0, steps=50, replicates=123, key=jax.random.key(5))
    assert again.total.shape == (123, 51)
    assert not compilations


def test_luck_belongs_to_the_name_and_observers_see_each_time():
    weather = Act(lambda state, chance: state.publish(rain=chance.normal()))
    options = {"steps": 4, "replicates": 3000, "key": KEY, "structure": True}
    alone = dp.simulate(dp.Model(weather=weather), 9, **options)
    model = dp.Model(hunt=dp.policy.Proportional(0.5), weather=weather)
    both = dp.simulate(model, 9.25, observe={"double": lambda state: 2 * state.total}, **options)
    np.testing.assert_array_equal(alone.shared["rain"], both.shared["rain"])
    np.testing.assert_array_equal(both.observed["double"], 2 * both.total)
    assert stats.kstest(np.ravel(alone.shared["rain"]), "norm").pvalue > 1e-3
    assert set(np.asarray(both.total[:, 0])) == {9, 10}
    assert both.total[:, 0].mean() == pytest.approx(9.25, abs=0.03)


def test_sampling_without_replacement_is_hypergeometric():
    take = Act(lambda state, chance: state.remove(chance.sample(state.counts, 12)))
    initial = [[3, 0, 40, 7], [1, 2, 0, 3]]
    runs = dp.simulate(dp.Model(take=take), initial, 1, 20_000, key=KEY, structure=True)
    taken = np.asarray(runs.removed_by_class["take"][:, 0, 0], int)
    assert np.all(taken[:, 0].sum(-1) == 12)
    assert np.all(taken[:, 1] == initial[1])
    expected = stats.hypergeom.pmf(range(4), 50, 3, 12) * len(taken)
    assert stats.chisquare(np.bincount(taken[:, 0, 0]), expected).pvalue > 1e-3


def test_projection_follows_a_schedule_and_has_the_closed_form_gradient():
    def last(birth):
        model = dp.Model(
            removal=dp.policy.Quota(dp.Schedule([5, 0], repeat=True)),
            growth=dp.demography.BirthDeath(birth, 0.1),
        )
        return dp.project(model, 100, steps=3).total[-1]

    value, slope = jax.jit(jax.value_and_grad(last))(0.2)
    assert value == pytest.approx(95 * 1.1**3 - 5 * 1.1)
    assert slope == pytest.approx(3 * 95 * 1.1**2 - 5)


def test_each_replicate_keeps_one_draw_of_everything():
    law = dp.growth.Exponential(np.log([1.0, 2.0, 3.0]))
    model = dp.Model(growth=dp.Draws(dp.demography.Growth(law)))
    runs = dp.simulate(model, dp.Draws([1, 10, 100]), steps=2, replicates=4, key=KEY)
    np.testing.assert_allclose(runs.total[:, -1], [1, 40, 900, 1], rtol=1e-5)
    with pytest.raises(dp.InputError, match="one length"):
        dp.simulate(model, dp.Draws([1, 10]), steps=2, replicates=4, key=KEY)
    with pytest.raises(dp.InputError, match="one set of parameters"):
        dp.project(model, 5, steps=2)


def test_a_cut_off_has_no_derivative_and_spoils_no_other():
    model = dp.Model(growth=dp.demography.BirthDeath(0.2, 0.1, breeding_limit=500))
    for derivative in (jax.jacrev, jax.jacfwd):
        slopes = jax.jit(derivative(lambda m: dp.project(m, 100, 2).total[-1]))(model).growth
        assert np.isnan(slopes.breeding_limit)
        assert slopes.birth == pytest.approx(220)


def test_a_model_keeps_its_order_and_shows_only_its_processes():
    updated = optax.apply_updates(NDUMU, jax.tree.map(jnp.zeros_like, NDUMU))
    for model in (jax.jit(lambda m: m)(NDUMU), updated, pickle.loads(pickle.dumps(NDUMU))):
        assert list(model) == ["removal", "growth"]
        assert model.removal.number == 2
    assert dir(NDUMU) == ["growth", "removal"]
    with pytest.raises(AttributeError, match="immutable"):
        NDUMU.removal = None


def test_counts_too_large_for_single_precision_are_never_a_number():
    model = NDUMU | {"growth": dp.demography.BirthDeath(0.9, 0.01)}
    with pytest.warns(dp.DiffpopWarning, match="enable_x64"):
        runs = dp.simulate(model, 35, steps=50, replicates=5, key=KEY)
    assert not runs.valid.any()
    assert np.isnan(runs.total[:, -1]).all()


def test_a_process_that_breaks_is_named():
    model = dp.Model(halve=Act(lambda state, chance: state.replace(state.counts / 2)))
    with pytest.raises(dp.InputError, match=r"time 2 to 3: halve .* whole number"):
        list(dp.simulate_blocks(model, 12, steps=4, replicates=2, key=KEY))


def in_a_loop(state, chance):
    return state.replace(
        jax.lax.fori_loop(0, 2, lambda _, n: chance.binomial(n, 0.5), state.counts)
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": [3, -1]}, r"initial\[1\]"),
        ({"initial": 2**25}, "enable_x64"),
        ({"steps": 2.5}, "steps"),
        ({"replicates": 0}, "replicates"),
        ({"replicates": 2**31, "steps": 5000}, "would fit"),
        ({"key": 0}, "key"),
        ({"devices": "gpu"}, "devices"),
        ({"model": dp.policy.Quota(1)}, "must be a Model"),
        ({"model": eqx.tree_at(lambda m: m.growth.death, NDUMU, 1.5)}, r"growth\.death"),
        ({"model": dp.Model(cull=dp.policy.Quota(dp.Schedule([1, 2])))}, "cull .* 2 steps"),
        ({"model": dp.Model(own=Act(lambda state, chance: state.counts))}, "own must return"),
        ({"model": dp.Model(own=Act(lambda state, _: state.add([1, 2])))}, "own: .* shape"),
        ({"model": dp.Model(own=Act(in_a_loop))}, "own: chance was called inside"),
    ],
)
def test_bad_input_is_named(changes, words):
    good = {"model": NDUMU, "initial": 35, "steps": 50, "replicates": 10, "key": KEY}
    with pytest.raises(dp.InputError, match=words):
        dp.simulate(**good | changes)
