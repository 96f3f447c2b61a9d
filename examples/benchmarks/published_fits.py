"""Fits of published data: python examples/benchmarks/published_fits.py FOLDER [NAME ...].

The data keep their own licences, so they are not bundled. The folder needs:

- `woodchat_counts.csv` (year, count), `woodchat_broods.csv` (year, mother_age, young) and
  `woodchat_captures.csv` (history, age_at_marking, birds), from the R package IPMbook;
- `elk.json`, with the elk's arrays C, H and R from the same package;
- `dipper.inp`, from the R package RMark.

It prints each result beside its reference, and exits with 1 if one is off. `speed` times the elk
posterior against the same model in NumPyro, with the true counts sampled as continuous numbers.
"""

import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from filters import KEY, MODEL, SD, START
from jax.scipy.special import gammaln, xlog1py, xlogy
from numpyro.infer import MCMC, NUTS
from timing import timed

import diffpop as dp
from diffpop.bayes.convergence import effective_size

seen = dp.observation
# What was found, its reference, and how near it must be.
Rows = Iterator[tuple[str, Any, Any, Any]]


def woodchat(folder: Path) -> Rows:
    data = {"census": seen.Normal(pd.read_csv(folder / "woodchat_counts.csv")["count"], sd=SD)}
    many = {"method": "particle", "particles": 1_000_000, "key": KEY}
    for name, options, reference, near in (
        ("particles", many, [-87.92276, 214.35, 146.86], [0.02, 1.5, 1.5]),
        ("Kalman", {}, [-87.91678, 224.93, 153.89], [1e-5, 0.01, 0.01]),
    ):
        value, slopes = jax.value_and_grad(dp.log_likelihood)(MODEL, START, data, **options)
        found = [value, slopes.life.sj, slopes.life.sa]
        yield f"{name}: log-likelihood, slopes for sj and sa", found, reference, near
    broods = pd.read_csv(folder / "woodchat_broods.csv")
    marked = dp.read_captures(folder / "woodchat_captures.csv", youngest=1)
    data["broods"] = seen.Broods(broods.young, ["life.f1", "life.f2"], age=broods.mother_age - 1)
    data["marked"] = seen.Captures(marked, ["life.sj", "life.sa"], recapture=0.5)
    free = ["life.sj", "life.sa", "marked.recapture", "life.f1", "life.f2", "census.sd"]
    found = list(dp.fit_model(MODEL, START, data, free).params.values())
    yield (
        "joint sj, sa, p, f1, f2, sd",
        found,
        [0.3011, 0.5408, 0.6055, 2.6719, 3.6778, 12.212],
        6e-4,
    )


def dipper(folder: Path) -> Rows:
    marked = seen.Captures(dp.read_captures(folder / "dipper.inp"), survival=0.5, recapture=0.5)
    fit = dp.fit_model(None, None, {"marked": marked}, "marked")
    found = [*fit.params.values(), -2 * fit.loglik]
    yield "survival, recapture, -2 log L", found, [0.560243, 0.902584, 666.8377], [1e-6, 1e-6, 1e-4]


class Elk(dp.Process):
    """Seventeen ages, with hunting mortality, natural survival and recruitment for each year."""

    h: float = dp.parameter(at_least=0, at_most=1)
    s: float = dp.parameter(at_least=0, at_most=1)
    f: float = dp.parameter(at_least=0)

    def __call__(self, state: dp.State, chance: dp.Chance) -> dp.State:
        older = chance.binomial(state.counts[0, 0, :-1], (1 - self.h) * self.s)
        return state.replace(jnp.append(chance.poisson(self.f * older.sum()), older))


def elk_tables(folder: Path) -> tuple[np.ndarray, ...]:
    """The harvest, the hunters' reports, the radio-tagged fates and the mean start."""
    tables = json.loads((folder / "elk.json").read_text())
    leslie = np.diag(np.full(16, 0.8), -1) + np.outer(np.arange(17) == 0, np.arange(17) > 0) / 4
    stable = np.asarray(dp.matrix.stable_structure(leslie))
    return *(np.array(tables[name], float).T for name in "CHR"), 420 * stable / stable[0]


def elk_posterior(folder: Path) -> Any:
    harvest, hunters, radio, start = elk_tables(folder)

    def yearly(value: float, years: int = 6) -> dp.Schedule:
        return dp.Schedule(np.full(years, value))

    data = {
        "harvest": seen.Binomial(
            harvest,
            detection=lambda p: dp.Schedule(p["life.h"] * p["reports.chances"]),
            of=lambda state: state.counts[0, 0],
        ),
        "reports": seen.KnownFates(np.c_[hunters[:, 1], -np.diff(hunters)], yearly(0.7)),
        "radio": seen.KnownFates(
            radio, lambda p: jnp.stack([p["life.h"], (1 - p["life.h"]) * (1 - p["life.s"])], -1)
        ),
    }
    model = dp.Model(life=Elk(yearly(0.1), yearly(0.9), yearly(0.25, 5)))
    priors = dict.fromkeys(["life.h", "life.s", "life.f", "reports.chances"], dist.Uniform(0, 1))
    return dp.sample_model(model, dp.Start(start), data, priors, key=KEY, target_accept=0.8)


def elk(folder: Path) -> Rows:
    posterior, years = elk_posterior(folder), [0, 2, 5]
    h, total = posterior.draws["life.h"][:, years], posterior.states.smoothed.total
    for name, mean, sd, theirs, spread in (
        ("h", h.mean(0), h.std(0), [0.116, 0.086, 0.182], np.array([0.012, 0.011, 0.036])),
        ("total", total.mean[years], total.sd[years], [2096, 2048, 1991], np.array([45, 223, 356])),
    ):
        yield f"{name} in years 1, 3 and 6", mean, theirs, spread / 2
        yield "their SDs", sd, spread, spread / 4


def by_hand(centred: bool, harvest: Any, hunters: Any, radio: Any, start: Any) -> None:
    """Each count is normal with a draw's mean and variance: itself sampled, or its deviate."""
    h, s, r = (numpyro.sample(name, dist.Uniform(0, 1).expand([6])) for name in "hsr")
    f = numpyro.sample("f", dist.Uniform(0, 1).expand([5]))
    if centred:
        positive = dist.ImproperUniform(dist.constraints.positive, (), (6, 17))
        n, p = numpyro.sample("n", positive), ((1 - h) * s)[:-1, None]
        calves = f[:, None] * n[1:, 1:].sum(1, keepdims=True)
        mean = jnp.vstack([start, jnp.hstack([calves, n[:-1, :-1] * p])])
        variance = jnp.vstack([start, jnp.hstack([calves, n[:-1, :-1] * p * (1 - p)])])
        numpyro.factor("counts", dist.Normal(mean, jnp.sqrt(variance)).log_prob(n).sum())
    else:
        z = numpyro.sample("z", dist.Normal().expand([6, 17]))

        def drawn(mean: Any, variance: Any, z: Any) -> Any:
            return jax.nn.softplus(mean + jnp.sqrt(variance) * z)

        counts = [drawn(start, start, z[0])]
        for year, p in enumerate(((1 - h) * s)[:-1]):
            older = drawn(counts[-1][:-1] * p, counts[-1][:-1] * p * (1 - p), z[year + 1, 1:])
            calves = f[year] * older.sum()
            counts.append(jnp.append(drawn(calves, calves, z[year + 1, 0]), older))
        n = jnp.stack(counts)
    q, missed = (h * r)[:, None], jax.nn.softplus(4 * (n - harvest + 1)) / 4 - 1  # A soft wall.
    ways = gammaln(missed + harvest + 1) - gammaln(missed + 1)
    numpyro.factor("harvest", (ways + xlogy(harvest, q) + xlog1py(missed, -q)).sum())
    numpyro.sample("reports", dist.Binomial(hunters[:, 0], r), obs=hunters[:, 1])
    numpyro.factor("radio", xlogy(radio, jnp.stack([h, (1 - h) * (1 - s), (1 - h) * s], -1)).sum())


def posterior_by_hand(centred: bool, tables: Any) -> Callable[[], dict]:
    first = {
        "h": np.full(6, 0.1),
        "s": np.full(6, 0.9),
        "r": np.full(6, 0.7),
        "f": np.full(5, 0.25),
    }
    first |= {"z": np.zeros((6, 17)), "n": np.tile(tables[-1], (6, 1))}

    @jax.jit
    def chain(key: jax.Array) -> dict:
        begin = numpyro.infer.init_to_value(values=first)
        kernel = NUTS(by_hand, init_strategy=begin, dense_mass=[("h", "s", "r", "f")])
        mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(key, centred, *tables)
        return mcmc.get_samples()

    def chains() -> dict:
        with ThreadPoolExecutor() as pool:
            each = list(pool.map(lambda key: jax.device_get(chain(key)), jax.random.split(KEY, 4)))
        return {name: np.stack([one[name] for one in each]) for name in "hsrf"}

    return chains


def speed(folder: Path) -> Rows:
    """Each makes 4 chains of 1,000 draws after 500, at the same acceptance rate, on all cores."""

    def ours() -> dict:
        chains = elk_posterior(folder).by_chain
        return {name[-1]: draws for name, draws in chains.items() if name.startswith("life")} | {
            "r": chains["reports.chances"]
        }

    tables, pace, h = elk_tables(folder), {}, {}
    rivals = {
        "centred": posterior_by_hand(True, tables),
        "non-centred": posterior_by_hand(False, tables),
    }
    for name, sample in {"diffpop": ours, **rivals}.items():
        draws, first_call, seconds = timed(sample, 1)
        size = min(effective_size(chains).min() for chains in draws.values())
        pace[name], h[name] = size / seconds, np.concatenate(draws["h"])
        print(f"  {name}: least ESS {size:.0f} in {seconds:.1f} s (first call {first_call:.0f} s)")
    for name in rivals:
        print(f"  {pace['diffpop'] / pace[name]:.2f} times the effective draws a second of {name}")
    yield "h, and by hand", h["diffpop"].mean(0), h["non-centred"].mean(0), h["diffpop"].std(0) / 2


def main(folder: Path, names: list[str]) -> int:
    jax.config.update("jax_enable_x64", True)
    studies, missed = {one.__name__: one for one in (woodchat, dipper, elk, speed)}, False
    for name in names or studies:
        print(name, flush=True)
        for what, found, reference, near in studies[name](folder):
            found, reference = np.array(found, float), np.array(reference, float)
            agrees = np.all(np.abs(found - reference) <= near)
            missed |= not agrees
            shown = [", ".join(f"{x:.7g}" for x in row) for row in (found, reference)]
            print(
                f"  {what}: {shown[0]}\n    reference {shown[1]}: {'agrees' if agrees else 'OFF'}"
            )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
