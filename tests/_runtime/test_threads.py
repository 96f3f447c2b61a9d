"""Every worker thread has its caller's JAX settings."""

import contextlib
import io
import threading
import time

import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop._runtime import blocks, compiling, threads
from diffpop._runtime.progress import progress
from diffpop._runtime.settings import on_cpu

KEY = jax.random.key(0)
SETTINGS = {
    "jax_enable_x64": (jax.enable_x64, True),
    "jax_default_device": (jax.default_device, jax.devices()[0]),
    "jax_default_matmul_precision": (jax.default_matmul_precision, "highest"),
    "jax_numpy_rank_promotion": (jax.numpy_rank_promotion, "warn"),
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "strict"),
    "jax_default_prng_impl": (jax.default_prng_impl, "rbg"),
    "jax_debug_nans": (jax.debug_nans, True),
    "jax_check_tracer_leaks": (jax.check_tracer_leaks, True),
    "jax_disable_jit": (jax.disable_jit, True),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard, "log"),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_worker_has_each_setting_and_then_loses_it(name):
    manager, value = SETTINGS[name]

    def read():
        return getattr(jax.config, name), threading.current_thread() is threading.main_thread()

    usual = read()[0]
    with threads.Pool(1) as pool:
        with manager(value):
            assert pool.submit(read).result() == (value, False)
        assert pool.submit(read).result() == (usual, False)


def test_work_is_shared_under_settings_that_can_be_copied():
    with jax.default_matmul_precision("highest"), jax.enable_x64(True), threads.Pool() as pool:
        used = set(pool.each(lambda _: threading.current_thread(), range(4)))
    assert threading.main_thread() not in used


def test_a_users_own_context_reaches_a_process_in_every_block():
    """JAX cannot list such contexts, so the work stays on the caller's thread."""
    survival = jax.make_user_context(1.0)

    class Cull(dp.Process):
        def __call__(self, state, chance):
            return state.replace(state.counts * survival.value)

    with survival(0.5):
        runs = dp.simulate(dp.Model(cull=Cull()), 8, 1, 10_000, key=KEY)
    np.testing.assert_array_equal(runs.total[:, -1], 4)


@pytest.mark.filterwarnings("ignore::diffpop.DiffpopWarning")  # The chains are too short to use.
def test_a_law_is_traced_with_the_callers_settings_in_fits_and_chains():
    seen = set()

    class Watched(dp.growth.Law):
        r: float = dp.parameter()

        def per_capita(self, n):
            seen.add(jax.config.jax_default_matmul_precision)
            return self.r + 0 * n

    surveys = dp.Surveys(np.arange(6.0), [100, 112, 119, 141, 150, 171])
    options = {"noise": "process", "scale": "log", "step": "ricker"}
    with jax.default_matmul_precision("highest"):
        dp.fit_many(Watched(0.1), [surveys] * 3, **options)
        dp.sample(Watched(0.1), surveys, key=KEY, draws=50, warmup=50, **options)
    assert seen == {"highest"}


def test_threads_that_ask_at_once_share_one_compiled_function(monkeypatch):
    monkeypatch.setattr(compiling.eqx, "filter_jit", lambda *_, **__: time.sleep(0.05) or object())
    monkeypatch.setattr(threads, "workers", lambda: 4)
    with threads.Pool() as pool:
        assert len(set(pool.each(compiling.compiled, [lambda: None] * 4))) == 1


def test_the_default_device_decides_the_platform(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not on_cpu()
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert on_cpu()


def test_an_interrupt_leaves_the_remaining_blocks_undone():
    done = []

    def interrupt():
        for _ in blocks.each_block(done.append, 10_000, 1):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupt()
    assert len(done) <= 2 * threads.workers() + 1


@pytest.mark.parametrize("count", [1, 4, 5, 13])
def test_any_number_of_rows_has_one_shape_of_block(count):
    shapes = set()

    def kernel(rows):
        shapes.add(rows["x"].shape)
        return {"twice": 2 * jax.numpy.asarray(rows["x"])}

    x = np.arange(3.0 * count).reshape(count, 3) / 7
    np.testing.assert_array_equal(blocks.by_blocks(kernel, {"x": x}, 4)["twice"], 2 * x)
    assert shapes == {(4, 3)}


@contextlib.contextmanager
def screen(terminal, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        shown.isatty = lambda: terminal
        yield shown


@pytest.mark.parametrize("terminal", [True, False])
def test_bars_share_one_display_on_a_terminal_alone(terminal, monkeypatch):
    monkeypatch.setattr(blocks, "_PROGRESS_AFTER_SECONDS", -1.0)
    with screen(terminal, monkeypatch) as shown, progress("[b]Outer"):
        assert list(blocks.each_block(lambda first: first, 6, 2)) == [0, 2, 4]
    text = shown.getvalue()
    assert ("Simulating" in text, "[b]Outer" in text) == (terminal, terminal)
    assert text.count("\x1b[?25l") == text.count("\x1b[?25h") == terminal


def test_a_bar_that_is_asked_for_reaches_a_log(monkeypatch):
    with screen(False, monkeypatch) as shown, progress("4 chains", 2, shown=True) as advance:
        advance(2)
    assert "4 chains" in shown.getvalue()
    assert "100%" in shown.getvalue()
