import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from diffpop._jaxprs.lanes import over_replicates


def medley(x, turns):
    """Something of every rule, and several operations with none."""
    table = jnp.arange(6.0).reshape(2, 3)
    y = jnp.where(x > table / 6, x * table, jnp.clip(x.sum(), 0.5, 2.0))
    y = jnp.concatenate([y.T.reshape(2, 3), table, jnp.stack([x[0], table[1]])])
    last, rows = lax.scan(
        lambda a, b: (a * x[0, 0] + b[0] * b[1], (a, b[1])), x[1], (y, y[:, 0] * 0)
    )
    back = lax.scan(lambda a, t: (a + t, (a * t, t)), x.sum(0), jnp.arange(3.0), reverse=True)
    looped = lax.while_loop(lambda c: c[0] < turns, lambda c: (c[0] + 1, c[1] * 2), (0, table))[1]
    picked = lax.cond(x[0, 0] > 0.5, lambda: x @ table.T, lambda: jnp.ones((2, 2)))
    return (
        last,
        rows,
        back,
        looped,
        picked,
        table[turns % 2],
        jnp.tile(x, 9).sum(),
        jnp.cumsum(x),
        table,
    )


def test_values_and_gradients_are_those_of_vmap():
    x, turns = jax.random.uniform(jax.random.key(0), (5, 2, 3)), jnp.arange(5)

    def both(batch):
        def total(x):
            results = jax.tree.leaves(batch(x))
            return sum(jnp.sin(result).sum() for result in results), results

        return jax.jit(jax.grad(total, has_aux=True))(x)

    ours = both(lambda x: over_replicates(medley, x, turns))
    theirs = both(lambda x: jax.vmap(medley)(x, turns))
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert one.shape == other.shape
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-4)
