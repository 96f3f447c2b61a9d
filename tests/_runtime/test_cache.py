import os

import pytest

from diffpop._runtime import cache


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "cache")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setattr(cache.jax.config, "update", lambda *_: None)
    return tmp_path / "cache"


def test_the_programs_used_longest_ago_go_first(home, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    # The times at which each was last read, and was written.
    times = {"a-cache": (9, 1), "b-cache": (2, 2), "trace-c": (3, 3), "trace-d": (0, 8)}
    with cache.kept_on_disk():
        for name, when in (times | {"notes.txt": (0, 0)}).items():
            (home / name).write_bytes(bytes(100))
            os.utime(home / name, when)
    assert sorted(path.name for path in home.iterdir()) == ["a-cache", "notes.txt", "trace-d"]

    (home / "left-by-an-interrupted-run-cache").write_bytes(bytes(250))
    with cache.kept_on_disk():
        assert len(list(home.iterdir())) == 2


def test_an_unwritable_cache_is_no_cache(home):
    home.touch()
    with cache.kept_on_disk():
        assert not cache.traces.keeping()
