"""Whether `dp.sample` converges on the bundled surveys with its default priors and settings.

Usage: python convergence.py [LAW ...]
"""

import itertools
import sys
import warnings

import jax

import diffpop as dp

LAWS = ["Exponential", "Logistic", "ThetaLogistic", "Gompertz", "BevertonHolt", "Allee", "Ramp"]
NOISES = [("observation", "natural"), ("process", "log"), ("both", "log")]


def main(laws: list[str]) -> None:
    warnings.simplefilter("ignore", dp.DiffpopWarning)
    for law, species, (noise, scale) in itertools.product(laws, ("white", "black"), NOISES):
        surveys = dp.datasets.load(f"hluhluwe_{species}_rhino")
        posterior = dp.sample(getattr(dp.growth, law), surveys, noise, scale, key=jax.random.key(0))
        print(
            f"{law:<15}{species:<7}{noise:<13}{posterior.divergences} divergences at "
            f"{posterior.target_accept}, R-hat {max(posterior.r_hat.values()):.3f}, "
            f"ESS {min(posterior.ess.values()):.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or LAWS)
