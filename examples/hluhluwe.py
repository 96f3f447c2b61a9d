"""The rhino of Hluhluwe-iMfolosi, as Fatti (2012) and Cromsigt et al. (2002) fitted them.

Fatti subtracts every recorded loss from an exponential trajectory, and finds that the black rhino's
growth fell in 1996. Cromsigt et al. show that laws which fit much alike give very different advice.
"""

import sys
from pathlib import Path

import pandas as pd

import diffpop as dp
from diffpop.growth import Exponential, Logistic, ThetaLogistic

WHITE = dp.datasets.load("hluhluwe_white_rhino")
BLACK = dp.datasets.load("hluhluwe_black_rhino")


def fatti(out: Path) -> pd.DataFrame:
    fits = {
        "White rhino to 1996": dp.fit(Exponential, WHITE.until(1996)),
        "White rhino to 2008": dp.fit(Exponential, WHITE),
        "Black rhino to 1996": dp.fit(Exponential, BLACK.until(1996)),
        "Black rhino to 2008": dp.fit(Exponential, BLACK),
        "Black rhino, two rates": dp.fit(Exponential, BLACK, breaks=[1996]),
    }
    rows = {}
    for number, (name, fit) in enumerate(fits.items(), 2):
        # Figure 2 goes on for two years, with a net loss of 100 in each.
        ahead = dp.papers.forecast(fit, [100, 100]) if number == 2 else None
        figure = dp.plot.fit(fit, forecast=ahead)
        figure.axes[0].set_title(name, loc="left")
        figure.savefig(out / f"fatti_{number}.png")
        rows[name] = {
            "latest r": float(fit.law.r),
            "survey error": fit.residual_sd,
            "last abundance": fit.fitted[-1],
            "jackknife SE": dp.papers.jackknife(fit).se[-1],
        }
    return pd.DataFrame(rows).T


def cromsigt(quick: bool) -> pd.DataFrame:
    moved = {"removals": BLACK.removals, "introductions": BLACK.introductions}
    models = {
        "Exponential": (Exponential, {}),
        "Logistic": (Logistic, {}),
        "Fowler": (ThetaLogistic, {}),
        "Logistic, translocations": (Logistic, moved),
        "Fowler, translocations": (ThetaLogistic, moved),
    }
    rows = {}
    for name, (law, losses) in list(models.items())[-1 if quick else 0 :]:
        surveys = dp.Surveys(BLACK.time, BLACK.count, survey_at=1.0, **losses)
        fit = dp.fit(law, surveys.until(1997), step="euler", losses="end")
        ahead = dp.papers.forecast(fit, [surveys.losses_between(1997, 1998)])
        rows[name] = {
            **{parameter: fit.params.get(parameter) for parameter in ("r", "K", "theta")},
            "N in 1998": ahead.estimate[-1],
            **dp.papers.agreement(fit)._asdict(),
            "fastest at": float(fit.law.fastest_increase(step="euler")),
            "yield": float(fit.law.max_sustainable_yield(step="euler")),
        }
    return pd.DataFrame(rows, dtype=float).T


def main(out: Path, quick: bool = False) -> dict[str, pd.DataFrame]:
    tables = {"Fatti (2012)": fatti(out), "Cromsigt et al. (2002), Table 2": cromsigt(quick)}
    for title, table in tables.items():
        print(f"{title}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}\n")
    return tables


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
