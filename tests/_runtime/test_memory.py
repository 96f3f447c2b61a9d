from diffpop._runtime import memory


def test_only_large_blocks_are_limited_and_one_always_runs(monkeypatch):
    monkeypatch.setattr(memory, "_memory", lambda: 2**35)
    assert [memory.blocks_that_fit(2**power) for power in (26, 28, 34)] == [None, 2, 1]
