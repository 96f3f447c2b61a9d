"""How often the 95% intervals of `fit_model` and `sample_model` hold the truth.

    python examples/benchmarks/coverage_of_models.py [FITS [POSTERIORS]]

Two herds are simulated with whole animals and fitted by the Kalman filter, so its approximation is
on trial too. Each posterior's truth is drawn from the priors, which makes 95% the right answer.
"""

import sys
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist

import diffpop as dp

seen = dp.observation
TIMES = 26


class Herd(NamedTuple):
    model: dp.Model
    initial: Any
    plan: dict
    priors: dict


def two_stages() -> Herd:
    """Most calves are found, all the animals are counted with an error, and some wear collars."""
    life = dp.demography.Stages([[0, 0], [0.7, 0.85]], [[0, 0.25], [0, 0]])
    plan = {
        "calves": seen.Binomial(np.ones(TIMES), 0.8, of=lambda state: state.counts[0, 0, 0]),
        "census": seen.Normal(np.ones(TIMES), sd=15.0),
        "collars": seen.KnownFates([[30, 30]], "life.U[1, 1]"),
    }
    priors = {
        "life.U[1, 0]": dist.Beta(70, 30),
        "life.U[1, 1]": dist.Beta(255, 45),
        "life.F[0, 1]": dist.LogNormal(np.log(0.25), 0.08),
        "census.sd": dist.LogNormal(np.log(15), 0.3),
    }
    return Herd(dp.Model(life=life), [40, 160], plan, priors)


def two_sexes() -> Herd:
    """A hunt of males, known by its bag, with a census and a sample of the sexes."""
    life = dp.demography.AgeStructured(
        survival=[[0.88], [0.82]], births=0.4, newborn_survival=0.7, female_fraction=0.5
    )
    model = dp.Model(hunt=dp.policy.Proportional(0.1, sex="male"), life=life)
    plan = {
        "census": seen.LogNormal(np.ones(TIMES), sd=0.08),
        "sexes": seen.Composition(np.full((TIMES, 2), 40), of=lambda state: state.counts[0].sum(1)),
        "calves": seen.Poisson(np.ones(TIMES), of=lambda state: state.counts[0, :, 0].sum()),
        "bag": seen.Exact([np.nan, *np.ones(TIMES - 1)], of=lambda s: s.removed["hunt"].sum()),
    }
    priors = {
        "life.survival": dist.Beta(np.array([[440], [410]]), np.array([[60], [90]])),
        "life.births": dist.Beta(120, 180),
        "hunt.rate": dist.Beta(10, 90),
        "census.sd": dist.LogNormal(np.log(0.08), 0.3),
    }
    return Herd(model, [[50, 300], [50, 150]], plan, priors)


def with_values(herd: Herd, values: dict) -> tuple[dp.Model, dict]:
    """The model and the plan, with values by the names of the priors."""
    both = {"model": herd.model, **herd.plan}
    for name, value in values.items():
        whole, _, index = name.partition("[")
        owner, field = whole.split(".")

        def place(both: dict, owner: str = owner, field: str = field) -> Any:
            return getattr(both[owner] if owner in both else both["model"][owner], field)

        new = np.array(place(both))
        new[tuple(map(int, index[:-1].split(","))) if index else ()] = value
        both = eqx.tree_at(place, both, new)
    return both.pop("model"), {name: both[name] for name in herd.plan}


def entry(arrays: Any, name: str) -> np.ndarray:
    whole, _, index = name.partition("[")
    return np.asarray(arrays(whole))[..., *(map(int, index[:-1].split(",")) if index else ())]


def of_fits(herd: Herd, count: int) -> dict[str, list]:
    truth = {name: np.asarray(prior.mean) for name, prior in herd.priors.items()}
    (model, plan), held = with_values(herd, truth), {"converged": []}
    for seed in range(count):
        data = dp.simulate_data(model, herd.initial, plan, key=jax.random.key(seed))
        fit = dp.fit_model(model, herd.initial, data, list(truth))
        held["converged"].append(fit.converged)
        for name, value in truth.items() if fit.converged else ():
            low, high = entry(lambda whole, fit=fit: fit.interval(whole)[1:], name)
            held.setdefault(name, []).append(np.ravel((low <= value) & (value <= high)))
    return held


def of_posteriors(herd: Herd, count: int) -> dict[str, list]:
    held = {"converged": []}
    for seed in range(count):
        *keys, of_data, of_chains = jax.random.split(jax.random.key(seed), len(herd.priors) + 2)
        truth = {
            n: np.asarray(law.sample(k))
            for (n, law), k in zip(herd.priors.items(), keys, strict=True)
        }
        model, plan = with_values(herd, truth)
        data = dp.simulate_data(model, herd.initial, plan, key=of_data)
        today = dp.simulate(model, herd.initial, TIMES - 1, 1, key=of_data).total[0, -1]
        options = {"draws": 400, "warmup": 100, "chains": 2, "target_accept": 0.8}
        posterior = dp.sample_model(
            herd.model, herd.initial, data, herd.priors, key=of_chains, **options
        )
        held["converged"].append(max(map(np.nanmax, posterior.r_hat.values())) < 1.05)
        for name, value in (truth | {"abundance": today}).items():
            low, high = entry(posterior.interval, name)
            held.setdefault(name, []).append(np.ravel((low <= value) & (value <= high)))
    return held


def main(fits: int = 400, posteriors: int = 100) -> None:
    warnings.simplefilter("ignore", dp.DiffpopWarning)
    jax.config.update("jax_enable_x64", True)
    for make in (two_stages, two_sexes):
        for trial, count in ((of_fits, fits), (of_posteriors, posteriors)):
            print(f"{make.__name__}, {count} {trial.__name__[3:]}", flush=True)
            for name, held in trial(make(), count).items():
                shares = ", ".join(f"{share:.1%}" for share in np.ravel(np.mean(held, axis=0)))
                print(f"  {name}: {shares}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
