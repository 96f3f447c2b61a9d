"""A fit from a kept trace is the fit that tracing afresh gives."""

import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop._runtime import traces
from diffpop.inference import _kernels

TIME = np.arange(8.0)
SURVEYS = dp.Surveys(TIME, [100, 112, 119, 141, 150, 171, 180, 204])


def rate(folder, law=dp.growth.Exponential, scale="log"):
    """As a new run of a command would fit it."""
    _kernels._kept.cache_clear()
    with traces.kept_in(folder):
        return dp.fit(law, SURVEYS, scale=scale).params["r"]


def test_a_trace_is_kept_reused_mended_and_retired(tmp_path, monkeypatch, caplog):
    slope = pytest.approx(np.polyfit(TIME, np.log(SURVEYS.count), 1)[0], rel=1e-6)
    with jax.log_compiles():
        assert rate(tmp_path) == slope
    file, _ = tmp_path.iterdir()  # The likelihood and the optimiser.
    assert caplog.text.count("Compiling jit(call)") == 2
    whole = file.read_bytes()

    with monkeypatch.context() as patch:
        patch.delattr(traces.export, "export")
        assert rate(tmp_path) == slope

    file.write_bytes(whole[:-100])
    assert rate(tmp_path) == slope
    assert traces._read(file)

    assert rate(tmp_path, scale="natural") != slope
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setattr(traces, "_code", lambda: "another release")
    assert rate(tmp_path) == slope
    assert len(list(tmp_path.iterdir())) == 5


def test_a_users_law_is_never_kept(tmp_path):
    class Mine(dp.growth.Exponential):
        """Its code could change between runs."""

    assert rate(tmp_path, Mine) == pytest.approx(0.1, abs=0.01)
    (optimiser,) = tmp_path.iterdir()
    rate(tmp_path)
    assert len(set(tmp_path.iterdir()) - {optimiser}) == 1
