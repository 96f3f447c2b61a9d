"""Runs that are too large, too long, or many at once."""

import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffpop as dp
from diffpop.simulation import blocks, memory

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


def test_an_interrupt_leaves_the_remaining_blocks_undone():
    done = []

    def interrupt():
        for _ in blocks.each_block(done.append, 10_000, 1):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupt()
    assert len(done) <= 2 * blocks.workers() + 1


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_alone(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(blocks, "_PROGRESS_AFTER_SECONDS", -1.0)
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    assert list(blocks.each_block(lambda first: first, 6, 2)) == [0, 2, 4]
    assert ("Simulating" in screen.getvalue()) == terminal


def test_a_sweep_is_one_call_with_the_replicates_of_a_loop():
    def totals(quota):
        return dp.simulate(ndumu(quota), 35, 10, 300, key=KEY).total

    quotas = jnp.arange(4.0)
    np.testing.assert_array_equal(jax.vmap(totals)(quotas), [totals(q) for q in quotas])
