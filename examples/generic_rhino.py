"""The generic rhino: Figures 4, 5, 6 and S5 of Getz and others (2016).

A step is three years. Figures 4 and 5 show single runs, as the paper's do, so they agree with it in
kind and not point for point. Figure 6 has more replicates than the paper's 36.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import diffpop as dp
from diffpop.demography import AgeStructured, Migration
from diffpop.policy import Quota

TABLE = dp.read_life_table(dp.datasets.path("generic_rhino_life_table"))
MANY, FEW = TABLE.initial, np.array([[3, 3, 3, 3, 2, 2, 1, 1, 1]] * 2)
STEPS = 100


def rhino(crowding: list[float], variation: list[float], moving: float = 0.0) -> dp.Model:
    """Three regions, each with its own crowding and variation. Only the third class can move."""
    return dp.Model(
        life=life(np.reshape(crowding, (3, 1, 1)), np.reshape(variation, (3, 1, 1))),
        migration=Migration(moving * (np.arange(9) == 2)),
    )


def poached(number: int) -> dp.Model:
    return dp.Model(
        life=life(crowding=10),
        bulls=Quota(number, sex="male", classes=range(3, 9)),
        cows=Quota(number, sex="female", classes=range(4, 9)),
    )


def life(crowding: object, variation: object = None) -> AgeStructured:
    return AgeStructured(
        survival=TABLE.survival,
        births=TABLE.births,
        weights=TABLE.weights,
        newborn_survival=0.8,
        female_fraction=0.6,
        male_maturity=2,
        newborn_crowding=crowding,
        newborn_variation=variation,
    )


def main(out: Path, quick: bool = False) -> dict[str, float]:
    key = jax.random.key(0)
    figure = Figure(figsize=(11, 11), layout="constrained")
    *panels, last = figure.subplots(3, 2).flat

    def one_run(model: dp.Model, start: np.ndarray, demographic: bool = True) -> np.ndarray:
        options = {"key": key, "demographic": demographic, "structure": True}
        return np.asarray(dp.simulate(model, [start] * 3, STEPS, 1, **options).counts[0])

    # Regions between which no animal moves are three experiments side by side.
    variation, small, large, steady = [0, 0.5, 1], [5, 10, 15], [50, 100, 150], [0, 0, 0]
    varied = rhino([100] * 3, variation)
    settled = one_run(rhino(large, steady), MANY, demographic=False)
    drawings = {
        "4A  Environmental noise": (one_run(varied, MANY, False), "Variation", variation),
        "4B  Both kinds of noise": (one_run(varied, MANY), "Variation", variation),
        "5A  No migration": (one_run(rhino(small, steady), FEW), "c =", small),
        "5B  Young adults move": (one_run(rhino(small, steady, moving=1), FEW), "c =", small),
        "S5  Equilibria": (settled, "c =", large),
    }
    for ax, (title, (counts, name, values)) in zip(panels, drawings.items(), strict=True):
        ax.plot(counts.sum((2, 3)), label=[f"{name} {value}" for value in values])
        ax.set(title=title, xlabel="Step", ylabel="Animals", ylim=(0, None))
        ax.legend(frameon=False)

    plans = {"No poaching": poached(0), "Poaching": poached(1)}
    comparison = dp.risk.compare(plans, FEW, 33, 2000 if quick else 100_000, key=key)
    dp.plot.extinction(comparison, time=3 * np.arange(34), ax=last)
    last.set_title("6  Poaching")
    last.legend(frameon=False)

    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "generic_rhino.png", dpi=60 if quick else 130)
    results = {f"Equilibrium at c = {c}": settled[-1, at].sum() for at, c in enumerate(large)}
    for name, summary in comparison.summaries.items():
        results[f"{name}: extinct in 99 years"] = summary.extinction.value[-1]
    for name, value in results.items():
        print(f"{name}: {value:.4f}")
    return results


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
