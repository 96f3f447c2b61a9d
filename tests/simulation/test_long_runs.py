"""Runs that are too large, too long, or many at once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffpop as dp
from diffpop._runtime import memory

KEY = jax.random.key(0)


def ndumu(quota):
    growth = dp.demography.BirthDeath(birth=0.14, death=0.08)
    return dp.Model(removal=dp.policy.Quota(quota), growth=growth)


def test_what_cannot_fit_is_refused_with_what_would(monkeypatch):
    monkeypatch.setattr(memory, "_memory", lambda: 1e9)
    with pytest.raises(dp.InputError, match="summarise") as refusal:
        dp.simulate(ndumu(2), 35, 50, 10**9, key=KEY)
    most = int(re.search(r"At most ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    # 51 totals and 50 removals of four bytes each, and a flag.
    assert most == 10**9 // 405


def test_a_sweep_is_one_call_with_the_replicates_of_a_loop():
    def totals(quota):
        return dp.simulate(ndumu(quota), 35, 10, 300, key=KEY).total

    quotas = jnp.arange(4.0)
    np.testing.assert_array_equal(jax.vmap(totals)(quotas), [totals(q) for q in quotas])
