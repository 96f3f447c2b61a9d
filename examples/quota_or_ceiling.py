"""Should Ndumu take a fixed quota, or everything above a ceiling, when its counts are uncertain?

Each rule is tuned to remove the most white rhino in 50 years, at several limits on the chance of
ever having fewer than 20 females. A quota ignores the count, so survey error cannot mislead it. A
ceiling acts on the count, so an overcount takes animals that the reserve cannot spare.
"""

import sys
from pathlib import Path

import jax
import pandas as pd

import diffpop as dp
from diffpop.policy import Escapement, Quota, Survey

# The rates of Burgman, Ferson and Akçakaya (1993), with no births from 60 females up.
GROWTH = dp.demography.BirthDeath(birth=0.14, death=0.08, breeding_limit=60)


def main(out: Path, quick: bool = False) -> pd.DataFrame:
    quota = dp.Model(removal=Quota(1), growth=GROWTH)
    rules = {} if quick else {"Fixed quota": quota}
    for cv in (0.2,) if quick else (0.0, 0.1, 0.2):
        rules[f"Ceiling, {cv:.0%} survey error"] = dp.Model(
            survey=Survey(cv), removal=Escapement(50, surveyed=True), growth=GROWTH
        )
    levels = [0.05] if quick else [0.01, 0.05, 0.2]
    effort = {"iterations": 12, "replicates": 1024, "final_replicates": 4096} if quick else {}
    frontiers = {
        name: dp.control.frontier(
            model,
            35,
            steps=50,
            key=jax.random.key(0),
            tune="removal",
            maximize=dp.control.total_yield("removal"),
            risk=lambda run: run.total.min() <= 19,
            levels=levels,
            **effort,
        )
        for name, model in rules.items()
    }
    table = pd.concat({name: one.table() for name, one in frontiers.items()}).droplevel(1)
    print(table.drop(columns=["feasible", "converged"]).round(3).to_string(na_rep=""))

    possible = {
        level: dp.exact.best_policy(
            quota, 35, 50, tune="removal", max_size=100, threshold=19, at_most=level
        ).value
        for level in levels
    }
    print(f"\nWith perfect counts, no rule removes more than {possible[0.05]:.1f} at a risk of 5%.")
    for name, removed in table[table.at_most == 0.05].objective.items():
        print(f"{name} gives up {1 - removed / possible[0.05]:.0%} of that.")
    figure = dp.plot.frontier(frontiers, possible, "Females removed in 50 years")
    figure.savefig(out / "quota_or_ceiling.png")
    return table


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
