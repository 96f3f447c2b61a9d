"""The matrix analysis of the Great Fish River black rhinoceros, by Law, Fike and Lent.

Rebuilds their first matrix from its vital rates. Prints their Tables 6, 7, 8 and 10 and the figures
in their text, and saves each as CSV. A step is half a year.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import diffpop as dp

# The paper does not print the substages of December 1998. These are the whole numbers whose
# projections best fit its Table 8.
HERD = [1, 0, 4, 0, 0, 1, 4, 6, 8, 2, 1, 0, 2, 1, 1, 3, 4, 4]


def by_entry(A: dp.StageMatrix, columns: dict[str, object]) -> pd.DataFrame:
    """Matrices of results as columns, with a row for each entry of `A` that is not zero."""
    source, to = np.nonzero(np.asarray(A).T)
    return pd.DataFrame(
        {name: np.asarray(values)[to, source] for name, values in columns.items()},
        index=[f"{A.stages[j]} -> {A.stages[i]}" for i, j in zip(to, source, strict=True)],
    )


def summary(A: dp.StageMatrix, groups: dict[str, list[str]]) -> dict[str, float]:
    growth, value = dp.matrix.growth_rate(A), dp.matrix.reproductive_value(A)
    stable = dp.matrix.sum_stages(dp.matrix.stable_structure(A), groups, A)
    start, females = dp.matrix.sum_stages(HERD, groups, A), A[:9, :9]
    results = {
        "Growth rate per step": growth,
        "Annual rate of increase": 2 * np.log(growth),
        "Reproductive value, adult over newborn female": value[A.index("FA")] / value[0],
        "Damping ratio, second root": dp.matrix.damping_ratio(A),
        "Damping ratio, third root": dp.matrix.damping_ratio(A, 3),
        "Half-life in steps, second root": dp.matrix.half_life(A),
        "Half-life in steps, third root": dp.matrix.half_life(A, 3),
        "Keyfitz distance of 1998 from stable": dp.matrix.keyfitz_distance(start, stable),
        "Growth in 1999": dp.matrix.transient_growth(A, HERD, steps=2),
        "Demographic variance, equation 45": dp.matrix.demographic_variance(females),
        "The same for a year": dp.matrix.demographic_variance(females @ females),
        "Demographic variance, multinomial": dp.matrix.demographic_variance(
            dp.matrix.split(females, newborn=0), kind="multinomial"
        ),
    }
    return {name: float(result) for name, result in results.items()}


def tables() -> Iterator[tuple[str, pd.DataFrame]]:
    models = {name: dp.datasets.load(f"great_fish_{name.lower()}") for name in ("MM1", "MM2")}
    mm1 = models["MM1"]
    groups: dict[str, list[str]] = {}
    for substage in mm1.stages:
        groups.setdefault(substage[:2], []).append(substage)

    rates = dp.datasets.load("great_fish_vital_rates").set_index("rate")
    pairs = {name: row.to_numpy() for name, row in rates.iterrows()}
    rebuilt = dp.matrix.birth_flow(**pairs, calf_steps=2, subadult_steps=4, stages=mm1.stages)
    yield "Table 6: the matrices", by_entry(mm1, {"From Table 5": rebuilt, **models})

    stable = {
        name: np.asarray(dp.matrix.sum_stages(dp.matrix.stable_structure(A), groups, A))
        for name, A in models.items()
    }
    yield "Table 7: stable structure", pd.DataFrame(stable, index=list(groups))
    yield "In the text", pd.DataFrame({name: summary(A, groups) for name, A in models.items()})

    counts = dp.datasets.load("great_fish_stage_counts").set_index("year").loc[1999:]
    decembers = np.asarray(dp.matrix.sum_stages(dp.matrix.project(mm1, HERD, 20), groups, mm1))
    decembers = decembers[2::2]
    projected = pd.DataFrame(decembers, counts.index, list(groups)).round(1)
    distances = jax.vmap(dp.matrix.keyfitz_distance)(decembers, counts.to_numpy())
    projected["Keyfitz distance from the count"] = np.asarray(distances)
    yield "Table 8: projections of MM1 from December 1998", projected

    perturbations = {
        "Sensitivity": dp.matrix.sensitivity(mm1),
        "Sensitivity, 1999": dp.matrix.transient_sensitivity(mm1, HERD, steps=2),
        "Elasticity": dp.matrix.elasticity(mm1),
        "Elasticity, 1999": dp.matrix.transient_elasticity(mm1, HERD, steps=2),
    }
    yield "Table 10: with one year in place of its mean of ten", by_entry(mm1, perturbations)


def main(out: Path, quick: bool = False) -> dict[str, pd.DataFrame]:
    with jax.enable_x64(True):
        results = dict(tables())
    out.mkdir(parents=True, exist_ok=True)
    for title, table in results.items():
        print(f"\n{title}\n{table.round(4).to_string()}")
        table.to_csv(out / f"great_fish_{title.split(':')[0].lower().replace(' ', '_')}.csv")
    return results


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
