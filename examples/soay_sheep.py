"""The Soay sheep of St Kilda, as an integral projection model of females by log mass.

The coefficients are those of Ellner, Childs and Rees (2016), Data-driven Modelling of Structured
Populations, chapter 2. Run: python examples/soay_sheep.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from jax.nn import sigmoid
from jax.scipy.stats import norm
from matplotlib.figure import Figure

import diffpop as dp

COEFFICIENTS = {
    "survival_intercept": -9.65,
    "survival_slope": 3.77,
    "growth_intercept": 1.41,
    "growth_slope": 0.557,
    "growth_sd": 0.0799,
    "breeding_intercept": -7.23,
    "breeding_slope": 2.60,
    "lamb_survival": 1.93,
    "lamb_intercept": 0.362,
    "lamb_slope": 0.709,
    "lamb_sd": 0.159,
}


def sheep(p: dict, mesh: int = 100) -> dp.StageMatrix:
    def line(name: str, size: float) -> float:
        return p[f"{name}_intercept"] + p[f"{name}_slope"] * size

    def survival(next_size: float, size: float) -> float:
        growth = norm.pdf(next_size, line("growth", size), p["growth_sd"])
        return sigmoid(line("survival", size)) * growth

    def reproduction(next_size: float, size: float) -> float:
        # A ewe must live through the winter to lamb, and half of the lambs are female.
        lambs = sigmoid(line("survival", size)) * sigmoid(line("breeding", size))
        daughters = lambs * sigmoid(p["lamb_survival"]) / 2
        return daughters * norm.pdf(next_size, line("lamb", size), p["lamb_sd"])

    return dp.matrix.integral_projection(survival, reproduction, limits=(1.6, 3.7), mesh=mesh)


def main(out: Path, quick: bool = False) -> dict:
    A = sheep(COEFFICIENTS)
    growth = float(dp.matrix.growth_rate(A))
    results = {
        "Growth rate": growth,
        "Net reproductive rate": float(dp.matrix.net_reproductive_rate(A)),
        "Elasticity to reproduction": float(np.sum(dp.matrix.sensitivity(A) * A.F)) / growth,
    }
    table = dp.matrix.sensitivity_table(lambda p: dp.matrix.growth_rate(sheep(p)), COEFFICIENTS)
    print(*(f"{name}: {value:.6f}" for name, value in results.items()), table, sep="\n")

    figure = Figure(figsize=(13, 3.8), layout="constrained")
    plots = dp.plot.kernel, dp.plot.elasticity_surface, dp.plot.size_distribution
    for plot, ax in zip(plots, figure.subplots(1, 3), strict=True):
        plot(A, size="Log mass (kg)", ax=ax)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "soay_sheep.png", dpi=50 if quick else 110)
    return results | table.elasticity.to_dict()


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
