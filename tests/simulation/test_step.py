"""One step is a pure function, which a filter can loop over, batch and differentiate."""

import jax
import jax.numpy as jnp
import numpy as np

import diffpop as dp
from diffpop.simulation.preparing import prepare
from diffpop.simulation.step import Luck, begin, step

KEY = jax.random.key(0)
U, F = np.array([[0.2, 0], [0.5, 0.9]]), np.array([[0, 0.6], [0, 0]])


def test_steps_by_hand_give_the_paths_of_simulate():
    growth = dp.demography.BirthDeath(0.3, 0.2, birth_sd=0.1, autocorrelation=0.5)
    model = dp.Model(cull=dp.policy.Quota(dp.Schedule([1, 0, 3])), growth=growth)
    setup = prepare(model, 40, 3, KEY, True, True)
    indices = jnp.arange(8, dtype=jnp.uint32)
    move = jax.jit(jax.vmap(lambda i, carry, t: step(Luck(setup, i), carry, t), (0, 0, None)))
    carry = jax.jit(jax.vmap(lambda index: begin(Luck(setup, index))))(indices)
    runs = dp.simulate(model, 40, 3, 8, key=KEY)
    for time in range(3):
        carry, total, ledger = move(indices, carry, jnp.int32(time))
        np.testing.assert_array_equal(total, runs.total[:, time + 1])
        np.testing.assert_array_equal(ledger["removed"]["cull"], runs.removed["cull"][:, time])


def test_the_jacobian_of_a_noiseless_step_is_the_stage_matrix():
    setup = prepare(dp.Model(life=dp.demography.Stages(U, F)), [5, 7], 1, KEY, False, False)

    def after(counts):
        luck = Luck(setup, jnp.uint32(0))
        carry = begin(luck)._replace(counts=counts.reshape(1, 1, 2))
        return step(luck, carry, jnp.int32(0))[0].counts.ravel()

    np.testing.assert_allclose(jax.jit(jax.jacfwd(after))(jnp.ones(2)), U + F, rtol=1e-6)
