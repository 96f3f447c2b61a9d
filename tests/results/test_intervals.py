import pickle

import jax
import numpy as np

import diffpop as dp
from diffpop.results.interval import central
from diffpop.results.tables import entries, frame


def test_a_bootstrap_is_an_interval_that_unpacks_as_four():
    records = {"stage": ["a"] * 4, "fate": ["a", "a", "a", "dead"]}
    found = dp.matrix.Fates(records, ["a"]).bootstrap(key=jax.random.key(0))
    estimate, lower, upper, draws = found
    assert isinstance(found, dp.results.Interval)
    # Of four animals, none survives in 0.4% of resamples, at most one in 5.1%, and all in 32%.
    assert (estimate, lower, upper) == (0.75, 0.25, 1) == (found.estimate, found.low, found.high)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).draws, draws)


def test_a_central_interval_leaves_equal_tails():
    np.testing.assert_allclose(central(np.arange(201.0), 0.9), (10, 190))


def test_each_number_of_an_array_is_a_named_row():
    rows = dict(entries({"r": 0.1, "K": np.array([[1.0, 2.0]])}))
    table = frame({"value": rows.values()}, parameter=rows)
    assert table.to_dict() == {"value": {"r": 0.1, "K[0, 0]": 1.0, "K[0, 1]": 2.0}}
    assert table.index.name == "parameter"
