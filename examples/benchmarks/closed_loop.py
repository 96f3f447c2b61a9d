"""The advice of `dp.assess` in closed loop, against truths that it does not assume.

python examples/benchmarks/closed_loop.py [--replicates N] [--other CHECKOUT] [--only RULE]

Each population is counted every year. After 15 years under a light removal, it is managed for 20.
The advice is taken in full and renewed every five years. `--other` adds the advice of the diffpop
in another folder, such as an earlier release.
"""

import argparse
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import diffpop as dp
from diffpop.demography import AgeStructured, Catastrophe, Growth
from diffpop.growth import Logistic, ThetaLogistic
from diffpop.policy import Proportional, Survey

HISTORY, YEARS, EVERY, CV = 15, 20, 5, 0.1


def truths() -> dict[str, tuple[dp.Model, Any, Survey, float]]:
    """Each true model with its start, its survey, and the fastest growth that PBR is told of."""

    def herd(law: dp.growth.Law) -> Growth:
        return Growth(law, process_sd=0.03, demographic_variance=0.2)

    steady, fall = herd(ThetaLogistic(0.1, 1000, 4)), HISTORY + 2
    unseen = dp.Schedule([0.0] * fall + [-np.expm1(-0.08)] * (HISTORY + YEARS - fall))
    shifting = dp.Model(growth=steady, losses=Proportional(unseen))
    ages = AgeStructured(
        survival=[0.92] + [0.96] * 7,
        births=[0, 0, 0, 0, 0.25, 0.4, 0.4, 0.4],
        newborn_survival=0.9,
        female_fraction=0.5,
        newborn_crowding=1200,
        newborn_variation=0.3,
    )
    droughts = dp.Model(growth=herd(Logistic(0.16, 1200)), drought=Catastrophe(0.1, 0.25))
    return {
        "Steady growth": (dp.Model(growth=steady), 250, Survey(CV), 0.1),
        "Growth falls from 10% to 2%": (shifting, 250, Survey(CV), 0.1),
        "Droughts kill 25%, one year in ten": (droughts, 250, Survey(CV), 0.13),
        "Age-structured herd": (dp.Model(herd=ages), np.full((2, 8), 15), Survey(CV), 0.066),
        "Counts 30% too high": (dp.Model(growth=steady), 250, Survey(CV, bias=1.3), 0.1),
    }


def advice(record: dp.Surveys) -> int:
    return dp.assess(record, key=jax.random.key(len(record)), replicates=2000).recommended_removal


def serve() -> None:
    """Advise on each record that comes in. A record that is refused gets no removal."""
    while sys.stdin.buffer.peek():
        try:
            number = advice(dp.Surveys(*pickle.load(sys.stdin.buffer)))
        except dp.InputError as error:
            number = 0
            print(error, file=sys.stderr)
        print(number, flush=True)


def advice_of(checkout: str) -> Callable[[dp.Surveys], int]:
    command, pipe = [sys.executable, __file__, "--serve"], subprocess.PIPE
    settings = os.environ | {"PYTHONPATH": checkout}
    other: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=settings)

    def ask(record: dp.Surveys) -> int:
        table = record.time, record.count, record.se, record.removals, record.survey_at
        pickle.dump(table, other.stdin)
        other.stdin.flush()
        return int(other.stdout.readline())

    return ask


def main(replicates: int, other: str | None, only: str | None) -> None:
    from diffpop.assessment import candidates

    candidates.LAWS.clear()  # The classical fits take most of the time, and set no advice.
    earlier = {"other": advice_of(other)} if other else {}
    print("| Truth | Rule | Fell to half | Median yield | Final over start |")
    for name, (model, start, survey, rate) in truths().items():
        rules = {"assess": advice, "PBR": dp.policy.PotentialBiologicalRemoval(rate), **earlier}
        for label in [only] if only else rules:
            found = dp.evaluate_strategy(
                model,
                start,
                YEARS,
                replicates,
                survey=survey,
                rule=rules[label],
                history=HISTORY,
                past=Proportional(0.02),
                every=None if label == "PBR" else EVERY,
                key=jax.random.key(0),
            )
            fell, taken = round(replicates * found.risk.value[-1]), found.median_yield
            cells = f"{fell} of {replicates}", f"{taken.value:.1f} ± {taken.se:.1f}"
            print("", name, label, *cells, f"{found.final.value:.2f}", "", sep=" | ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--replicates", type=int, default=48)
    parser.add_argument("--other")
    parser.add_argument("--only", choices=("assess", "PBR", "other"))
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    asked = vars(parser.parse_args())
    warnings.simplefilter("ignore", dp.DiffpopWarning)
    serve() if asked.pop("serve") else main(**asked)
