"""Is the advice of `dp.assess` as safe as it says? python examples/benchmarks/advice.py [TABLES].

Each table has 20 yearly counts of a population that grows exponentially, with good and bad years
and survey error. The advised removal is then applied to the true population, many times over.
"""

import sys
import warnings

import jax
import numpy as np

import diffpop as dp

RATE, PROCESS_SD, SURVEY_SD = 0.06, 0.05, 0.1
SURVEYS, YEARS, FUTURES = 20, 20, 4000


def trial(seed: int) -> tuple[float, float, float]:
    """The true chances of falling to the floor and of ending in the 90% range; the share taken."""
    random = np.random.default_rng(seed)
    truth = 300 * np.exp(np.cumsum(random.normal(RATE, PROCESS_SD, SURVEYS)))
    counts = np.round(truth * np.exp(random.normal(0, SURVEY_SD, SURVEYS)))
    surveys = dp.Surveys(np.arange(SURVEYS), counts)
    advice = dp.assess(surveys, key=jax.random.key(seed), max_rate=0.15, replicates=2000)
    half = advice.recommended_removal / 2
    animals = least = np.full(FUTURES, truth[-1])
    for _ in range(YEARS):
        growth = np.exp(random.normal(RATE, PROCESS_SD, FUTURES))
        animals = np.maximum(np.maximum(animals - half, 0) * growth - half, 0)
        least = np.minimum(least, animals)
    low, *_, high = advice.option(advice.recommended_removal).bands[:, -1]
    inside = (low <= animals) & (animals <= high)
    return np.mean(least <= advice.floor), inside.mean(), 2 * half / truth[-1]


def main(tables: int = 100) -> None:
    warnings.simplefilter("ignore", dp.DiffpopWarning)
    results = np.array([trial(seed) for seed in range(1000, 1000 + tables)])
    names = ("Fell to the floor", "Ended inside the 90% range", "Share removed each year")
    for name, values in zip(names, results.T, strict=True):
        print(f"{name}: {values.mean():.1%} ± {values.std(ddof=1) / np.sqrt(tables):.1%}")
    print(f"Tables whose true risk was over 20%: {np.mean(results[:, 0] > 0.2):.0%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
