import numpy as np
import pytest
from scipy import signal

from diffpop.bayes.chains import Trace
from diffpop.bayes.convergence import effective_size, faults, r_hat

NOISE = np.random.default_rng(0).standard_normal((4, 4000))


def test_effective_size_of_an_autoregression():
    chains = signal.lfilter([1], [1, -0.8], NOISE)
    assert effective_size(chains) == pytest.approx(16000 * 0.2 / 1.8, rel=0.15)
    assert effective_size(NOISE) == pytest.approx(16000, rel=0.1)


def test_r_hat_sees_a_shift_a_drift_and_a_wider_chain():
    odd = np.array([[1], [0], [0], [0]])
    assert r_hat(NOISE) == pytest.approx(1, abs=0.002)
    # Two of the eight half chains lie 0.5 from the rest.
    between = np.var([0.5] * 2 + [0] * 6, ddof=1)
    assert r_hat(NOISE + 0.5 * odd) == pytest.approx(np.sqrt(1 + between), abs=0.006)
    assert r_hat(NOISE + np.linspace(0, 1, 4000)) > 1.02
    assert r_hat(NOISE * (1 + odd)) > 1.02
    assert np.isnan([r_hat(0 * NOISE), effective_size(0 * NOISE)]).all()


def test_each_fault_is_named():
    good = Trace(NOISE[..., None], *[0 * NOISE] * 7)
    assert list(faults(good, {"r": np.array(1.0)}, {"r": np.array(np.nan)})) == []
    bad = good._replace(position=0 * good.position, diverging=NOISE.max() == NOISE)
    said = " ".join(faults(bad, {"r": np.array([1.0, 1.2])}, {"K": np.array(50.0)}))
    for words in ("1 of 16000 transitions diverged", "never moved", "r (1.200)", "K (50)"):
        assert words in said
