import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffpop._runtime.settings import float64


@pytest.mark.parametrize("use", [jnp.add, lambda x, rain: x + jnp.asarray(rain)])
def test_an_array_that_is_closed_over_follows_each_precision(use):
    rain = np.full(3, 1 / 3)
    before, during, after = (jax.jit(lambda x: use(x, rain)) for _ in range(3))
    assert before(0.0)[0] == np.float32(1 / 3)
    with float64():
        assert float(during(0.0)[0]) == 1 / 3
    assert after(0.0).dtype == np.float32


def test_a_program_holds_an_array_once_and_none_is_kept_alive():
    with float64():
        rain = np.ones(100)
    program = jax.make_jaxpr(lambda x, rain=rain: (x + rain) * rain)(0.0)
    assert len(program.consts) == 1
    unused = np.ones(3)
    watched = weakref.ref(unused)
    with float64():
        jax.lax.neg(unused).block_until_ready()
    del unused
    gc.collect(0)
    assert watched() is None
