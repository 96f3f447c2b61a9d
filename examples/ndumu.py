"""The white rhino of Ndumu: Figures 2.1 to 2.8 of Burgman, Ferson and Akçakaya (1993).

The book ran 100 replicates, and its bars are confidence limits of the mean. Here there are more
replicates, and the bands hold 95% of populations, so they are far wider.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import diffpop as dp

START, STEPS = 35, 50
YEARS = 1986 + np.arange(STEPS + 1)
NO_LIMIT = 1e9


def ndumu(
    quota: float = 0,
    ceiling: float = NO_LIMIT,
    breeding_limit: float = NO_LIMIT,
    poaching: float = 0,
    cv: float = 0,
) -> dp.Model:
    """Algorithms 2.1 to 2.5 as one model, so that it is compiled once."""
    growth = dp.demography.BirthDeath(
        birth=0.14,
        death=0.08,
        breeding_limit=breeding_limit,
        poaching=poaching,
        birth_sd=cv * 0.14,
        death_sd=cv * 0.08,
    )
    return dp.Model(
        quota=dp.policy.Quota(quota), growth=growth, ceiling=dp.policy.Escapement(ceiling)
    )


def draw_means(summaries: dict[str, dp.risk.Summary], ax: Axes) -> None:
    for name, summary in summaries.items():
        (line,) = ax.plot(YEARS, summary.mean.value, label=name)
        low, high = summary.bands.value[[0, -1]]
        ax.fill_between(YEARS, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.legend(frameon=False)


def main(out: Path, quick: bool = False) -> dict[str, float]:
    key, replicates = jax.random.key(0), 4000 if quick else 100_000

    def run(models: dict[str, dp.Model]) -> dict[str, dp.risk.Summary]:
        return dp.risk.compare(models, START, STEPS, replicates, key=key).summaries

    figure = Figure(figsize=(11, 13), layout="constrained")
    titles = [
        "2.1  Exponential growth",
        "2.2  Two trials",
        "2.3  Demographic noise",
        "2.4  A ceiling, or poaching",
        "2.5  Quotas",
        "2.6  A varying environment",
        "2.7  Quasi-extinction",
        "2.8  Extinction with a quota of 3",
    ]
    axes = figure.subplots(4, 2).ravel()

    exponential = dp.Model(growth=dp.demography.Growth(dp.growth.Exponential(r=0.06)))
    axes[0].plot(YEARS, dp.project(exponential, START, STEPS).total)
    axes[1].plot(YEARS, np.transpose(dp.simulate(ndumu(), START, STEPS, 2, key=key).total))
    draw_means(run({"Mean, and 95% of populations": ndumu()}), axes[2])
    poached = ndumu(breeding_limit=40, poaching=0.06)
    draw_means(run({"Ceiling of 40": ndumu(ceiling=40), "6% poached": poached}), axes[3])
    draw_means(run({f"Quota of {n}": ndumu(quota=n) for n in (1, 2)}), axes[4])

    quotas = {f"Quota of {n}": ndumu(quota=n, cv=0.1) for n in (1, 2, 3)}
    varying = run(quotas | {"Ceiling of 40": ndumu(ceiling=40, cv=0.1)})
    plans = {name: summary for name, summary in varying.items() if name != "Quota of 3"}
    draw_means(plans, axes[5])
    dp.plot.quasi_extinction(plans, ax=axes[6])
    dp.plot.extinction_times(varying["Quota of 3"], time=YEARS, ax=axes[7])

    for ax in axes[:6]:
        ax.set(xlabel="Year", ylabel="Females", ylim=(0, None))
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
    for ax in axes[6:]:
        ax.legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "ndumu.png", dpi=60 if quick else 130)

    for name, summary in varying.items():
        risk = summary.extinction[-1]
        print(f"{name}: extinct within {STEPS} years, {risk.value:.2%} ± {100 * risk.se:.2f}")
    return {name: summary.extinction.value[-1] for name, summary in varying.items()}


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
