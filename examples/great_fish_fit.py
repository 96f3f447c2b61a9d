"""From the Great Fish River stage counts to vital rates, elasticities and a removal policy.

Law, Fike and Lent estimated their rates from the life of every animal, from 1986. Here they are
fitted to eleven yearly counts of six stages alone, and set beside the paper's. The posterior then
gives each elasticity an interval, and a removal policy is optimised over its draws.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import diffpop as dp

# The substages of December 1998, females and then males, as in great_fish_river.py.
HERD = [[1, 0, 4, 0, 0, 1, 4, 6, 8], [2, 1, 0, 2, 1, 1, 3, 4, 4]]
CALVES, SUBADULTS, ADULTS = slice(0, 3), slice(3, 8), slice(8, 9)
YEARS, RISK = 20, 0.05


class Rhino(dp.Process):
    """A year, as two half-year steps of the paper's matrix. Rates are for half a year."""

    survival: jax.Array = dp.parameter(at_least=0, at_most=1)  # calves, subadults, adults
    weaning: jax.Array = dp.parameter(at_least=0, at_most=1)  # females, males
    maturing: jax.Array = dp.parameter(at_least=0, at_most=1)
    fertility: float = dp.parameter(at_least=0)
    daughters: float = dp.parameter(at_least=0, at_most=1)

    def matrix(self) -> dp.StageMatrix:
        calf, subadult, adult = (jnp.full(2, rate) for rate in self.survival)
        sexes = jnp.array([self.daughters, 1 - self.daughters])
        return dp.matrix.birth_flow(
            calf_survival=calf,
            subadult_survival=subadult,
            adult_survival=adult,
            calf_transition=self.weaning,
            subadult_transition=self.maturing,
            birth_sex_ratio=sexes,
            fertility=self.fertility * sexes,
            matures_by_calving=0.6207,  # The paper's. Counts cannot tell it from fertility.
            calf_steps=2,
            subadult_steps=4,
        )

    def __call__(self, state: dp.State, chance: dp.Chance) -> dp.State:
        A, counts = self.matrix(), state.counts.ravel()
        fates = jnp.stack([jnp.diag(A.U), jnp.append(jnp.diag(A.U, -1), 0.0)], -1)
        for _ in range(2):
            stay, move = chance.multinomial(counts, fates).T
            born = chance.poisson(A.F[::9] @ counts)
            counts = (stay + jnp.roll(move, 1)).at[::9].add(born)
        return state.replace(counts.reshape(2, 9))


def stages(state: dp.State) -> jax.Array:
    """The six stages that were counted, in the table's order."""
    sums = [state.counts[0, :, stage].sum(1) for stage in (CALVES, SUBADULTS, ADULTS)]
    return jnp.stack(sums, 1).ravel()


def published() -> dict[str, np.ndarray]:
    """Table 5, with survival averaged over the sexes."""
    rates = dp.datasets.load("great_fish_vital_rates").set_index("rate")
    return {
        "survival": rates.iloc[:3].mean(axis=1).to_numpy(),
        "weaning": rates.loc["calf_transition"].to_numpy(),
        "maturing": rates.loc["subadult_transition"].to_numpy(),
        "fertility": rates.loc["fertility"].sum(),
        "daughters": rates.loc["birth_sex_ratio", "female"],
    }


def summarised(draws: Rhino, paper: Rhino) -> pd.DataFrame:
    labels = [f"{stage} survival" for stage in ("Calf", "Subadult", "Adult")]
    labels += [f"{rate}, {sex}" for rate in ("Weaning", "Maturing") for sex in ("females", "males")]
    columns = np.column_stack(jax.tree.leaves(draws))
    table = np.quantile(columns, [0.5, 0.025, 0.975], axis=0).T
    table = pd.DataFrame(table, [*labels, "Fertility", "Daughters"], ["median", "2.5%", "97.5%"])
    return table.assign(paper=np.hstack(jax.tree.leaves(paper)))


def main(out: Path, quick: bool = False) -> dict:
    keys = jax.random.split(jax.random.key(0), 2)
    table = dp.datasets.load("great_fish_stage_counts").set_index("year")
    # The census is complete. But a stage is judged by eye or by age, and the last three counts
    # include five exports as they were projected, so each is allowed an error of one animal.
    data = {"stages": dp.observation.Normal(table, sd=1.0, of=stages)}
    model = dp.Model(life=Rhino([0.97] * 3, [0.3, 0.3], [0.3, 0.3], fertility=0.15, daughters=0.5))
    priors = {
        "life.survival": dist.Beta(30, 1),
        "life.weaning": dist.Beta(2, 2),
        "life.maturing": dist.Beta(2, 2),
        "life.fertility": dist.LogNormal(np.log(0.17), 0.5),  # About one calf in three years.
        "life.daughters": dist.Beta(5, 5),
    }
    size = {"draws": 30, "warmup": 50, "chains": 2, "target_accept": 0.8} if quick else {}
    posterior = dp.sample_model(model, HERD, data, priors, key=keys[0], **size)
    removal = dp.policy.Quota(4.0, classes=range(SUBADULTS.start, SUBADULTS.stop))
    fitted, today = posterior.to_model(removal=removal)
    draws, paper = fitted.life.values, Rhino(**published())

    elasticity = dp.elasticity(lambda life: dp.matrix.growth_rate(life.matrix()))
    both = jax.tree.map(lambda many, one: np.concatenate([many, one[None]]), draws, paper)
    each = jax.jit(jax.vmap(elasticity))(both)
    found = (jax.tree.map(lambda x, at=at: np.asarray(x)[at], each) for at in (slice(-1), -1))
    results = {"Vital rates": summarised(draws, paper), "Elasticities": summarised(*found)}
    out.mkdir(parents=True, exist_ok=True)
    for title, rows in results.items():
        print(f"\n{title}\n{rows.round(4).to_string()}")
        rows.to_csv(out / f"great_fish_{title.lower().replace(' ', '_')}.csv")

    now = table.iloc[-1].sum()
    best = dp.optimize(
        fitted,
        today,
        YEARS,
        key=keys[1],
        tune="removal",
        maximize=dp.control.total_yield("removal"),
        limits=[
            dp.Limit(lambda run: run.total[-1] < now, at_most=RISK, name=f"ending below {now}")
        ],
        **({"iterations": 4, "replicates": 256, "final_replicates": 512} if quick else {}),
    )
    print(f"\nSubadults to move each year, over {YEARS} years\n{best}")
    if not quick:
        figure = dp.plot.states(posterior, years=table.index)
        for ax, stage in zip(figure.axes, table.columns, strict=True):
            ax.set_title(stage, loc="left")
        figure.savefig(out / "great_fish_states.png", dpi=130)
    return results | {"quota": float(best.model.removal.number)}


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
