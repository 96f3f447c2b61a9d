"""The table of sensitivities, against a Markov chain written here in SciPy."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import diffpop as dp

pytestmark = pytest.mark.usefixtures("optimised_module")

KEY = jax.random.key(0)
SIZES = np.arange(301)


def extinct(run):
    return run.total[-1] == 0


def ndumu(quota=2.0, birth=0.14, death=0.08, start=35, replicates=10_000, key=KEY, **options):
    model = dp.Model(removal=dp.policy.Quota(quota), growth=dp.demography.BirthDeath(birth, death))
    return dp.risk.sensitivities(extinct, model, start, 50, replicates, key=key, **options)


def exact_risk(quota, birth, death, start):
    young, alive = (stats.binom.pmf(SIZES, SIZES[:, None], p) for p in (birth, 1 - death))
    grow = np.array([np.convolve(*pair)[: len(SIZES)] for pair in zip(young, alive, strict=True)])

    def between(values, at):
        return (1 - at % 1) * values(int(at)) + at % 1 * values(int(at) + 1)

    step = between(lambda taken: grow[np.maximum(SIZES - taken, 0)], quota)
    risk = SIZES == 0
    for _ in range(50):
        risk = step @ risk
    return between(risk.__getitem__, start)


def exact_slopes(*values):
    steps = np.diag([1e-7, *np.where(np.array(values[1:3]) == 1, -1e-7, 1e-7), 1e-7])
    return np.array([(exact_risk(*values + h) - exact_risk(*values)) / h.sum() for h in steps])


@pytest.fixture(scope="module")
def table():
    return ndumu()


def test_the_published_case_and_its_standard_error(table):
    assert list(table.index) == ["removal.number", "growth.birth", "growth.death", "initial"]
    assert list(table["value"]) == [2, 0.14, 0.08, 35]
    birth = table.loc["growth.birth"]
    assert exact_slopes(2, 0.14, 0.08, 35)[1:3] == pytest.approx([-25.737, 26.293], abs=2e-3)
    assert birth.sensitivity == pytest.approx(-25.737, abs=3 * birth.sensitivity_se)
    assert birth.sensitivity_se <= 0.012 * 25.737
    assert birth.elasticity == pytest.approx(-25.737 * 0.14 / 0.46511, abs=3 * birth.elasticity_se)
    assert table.attrs["mean"] == pytest.approx(0.46511, abs=3 * table.attrs["mean_se"])


UP, DOWN = "for an increase", "for a decrease"


@pytest.mark.parametrize(
    ("values", "notes"),
    [
        ((2, 0.14, 0.08, 35), [UP, "", "", UP]),
        ((1.6, 0.14, 0.08, 27.5), ["", "", "", ""]),
        ((0, 0, 0.08, 35), [UP, UP, "", UP]),
        ((2, 0.06, 0, 33), [UP, "", UP, UP]),
        ((0.5, 1, 0.98, 15), ["", DOWN, "", UP]),
        ((0, 0.93, 1, 35), [UP, "", DOWN, UP]),
    ],
)
def test_unbiased_at_whole_quotas_and_rates_of_0_and_1(values, notes):
    table = ndumu(*values, replicates=40_000)
    exact = exact_slopes(*values)
    assert list(table["note"]) == notes
    assert (np.abs(table["sensitivity"] - exact) < 4 * table["sensitivity_se"]).all()
    assert (table["sensitivity_se"] < 0.08 * np.abs(exact)).all()


def test_standard_errors_match_the_spread_between_keys():
    tables = [ndumu(replicates=2048, key=key) for key in jax.random.split(KEY, 60)]
    for column in ("sensitivity", "elasticity"):
        spread = np.std([table[column] for table in tables], axis=0, ddof=1)
        stated = np.mean([table[f"{column}_se"] for table in tables], axis=0)
        assert stated == pytest.approx(spread, rel=0.3)


def test_a_risk_that_is_never_seen_is_not_passed_off_as_insensitive():
    with pytest.warns(dp.DiffpopWarning, match="happened in 0 of 2,048"):
        table = ndumu(quota=0, birth=0.12, start=200, replicates=2048)
    assert set(table["note"]) == {"no effect seen"}
    assert table["elasticity"].isna().all()


@pytest.mark.slow
def test_structured_processes_against_their_mean_matrix():
    """Nothing here is density dependent, so the mean is a product of matrices."""
    model = dp.Model(
        growth=dp.demography.AgeStructured([0.7, 1.0], [0.0, 0.8], newborn_survival=0.6),
        fire=dp.demography.Catastrophe(0.2, 0.5),
        moves=dp.demography.Migration(0.3),
        cull=dp.Draws([dp.policy.Quota(number, regions=1) for number in (0.5, 2.5)]),
    )
    start = np.array([[[30, 40]], [[20, 20]]])

    def mean(young, old, teens, adults, newborn, fire, killed, moving, quota):
        counts = start[:, 0].astype(float)
        for _ in range(3):
            counts = counts @ np.array([[teens * newborn, young], [adults * newborn, old]])
            counts = (1 - fire * killed) * ((1 - moving) * counts + moving * counts[::-1])
            counts[1] *= 1 - quota / counts[1].sum()
        return counts[1].sum()

    names = ["growth.survival", "growth.births", "growth.newborn_survival", "fire", "moves", "cull"]
    table = dp.risk.sensitivities(
        lambda run: run.counts[-1, 1].sum(), model, start, 3, 60_000, key=KEY, parameters=names
    )
    assert list(table.index[:2]) == ["growth.survival[0]", "growth.survival[1]"]
    assert list(table["note"][:3]) == ["", DOWN, UP]
    assert table["value"]["cull.number"] == 1.5
    values = table["value"].to_numpy()
    exact = np.array([(mean(*values + h) - mean(*values)) / 1e-6 for h in 1e-6 * np.eye(9)])
    assert (np.abs(table["sensitivity"] - exact) < 4 * table["sensitivity_se"]).all()
    assert (table["sensitivity_se"] < 0.25 * np.abs(exact)).all(), table


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": "growth.brith"}, "Did you mean 'growth.birth'"),
        ({"parameters": []}, "parameters is empty"),
        ({"replicates": 1}, "replicates must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(dp.InputError, match=message):
        ndumu(**options)


def test_arrays_and_transformations_are_refused():
    model = dp.Model(removal=dp.policy.Quota(2))
    with pytest.raises(dp.InputError, match="one number"):
        dp.risk.sensitivities(lambda run: run.total, model, 35, 5, 100, key=KEY)
    with pytest.raises(dp.InputError, match=r"use dp\.expectation"):
        eqx.filter_jit(dp.risk.sensitivities)(extinct, model, 35, 5, 100, key=KEY)
