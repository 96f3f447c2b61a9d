"""Whether chains can be trusted: the rank-based checks of Vehtari et al. (2021)."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import stats

from diffpop.bayes.chains import DEEPEST, Trace

WORST_R_HAT = 1.01
LEAST_ESS = 400


def r_hat(chains: np.ndarray) -> np.ndarray:
    """Split R-hat of the ranks or of their distances from the median, whichever is worse.

    The first two axes are chain and draw. It is NaN for a value that never changes.
    """
    folded = np.abs(chains - np.median(chains, axis=(0, 1)))
    with np.errstate(all="ignore"):
        worst = np.fmax(*(split_gelman_rubin(_normalised(part)) for part in (chains, folded)))
    return np.where(np.ptp(chains, axis=(0, 1)) > 0, worst, np.nan)[()]


def effective_size(chains: np.ndarray) -> np.ndarray:
    """The least effective sample size of the ranks and of the 5% and 95% tails."""
    low, high = np.quantile(chains, [0.05, 0.95], axis=(0, 1))
    half, total = chains.shape[1] // 2, chains.shape[0] * chains.shape[1]
    sizes = []
    for part in (_normalised(chains), 1.0 * (chains <= low), 1.0 * (chains >= high)):
        with np.errstate(all="ignore"):
            size = effective_sample_size(np.concatenate([part[:, :half], part[:, -half:]]))
        # Antithetic draws can make the estimate huge, or even negative.
        sizes.append(np.minimum(np.where(size < 0, np.inf, size), total * np.log10(total)))
    return np.where(np.ptp(chains, axis=(0, 1)) > 0, np.fmin.reduce(sizes), np.nan)[()]


def _normalised(chains: np.ndarray) -> np.ndarray:
    pooled = chains.reshape(-1, *chains.shape[2:])
    shares = (stats.rankdata(pooled, axis=0) - 3 / 8) / (len(pooled) + 1 / 4)
    return stats.norm.ppf(shares).reshape(chains.shape)


def faults(
    trace: Trace, r_hats: Mapping[str, np.ndarray], sizes: Mapping[str, np.ndarray]
) -> Iterator[str]:
    """What is wrong with the chains, and what to do about it."""
    if count := int(trace.diverging.sum()):
        yield (
            f"{count} of {trace.diverging.size} transitions diverged, so part of the posterior may "
            "have been missed. Try narrower priors, or a simpler model."
        )
    if (np.ptp(trace.position, axis=1) == 0).any():
        yield "A chain never moved, so these draws are not from the posterior. Do not use them."
    worst = {name: np.nan_to_num(value, nan=1.0).max() for name, value in r_hats.items()}
    if apart := [f"{name} ({value:.3f})" for name, value in worst.items() if value > WORST_R_HAT]:
        yield (
            f"The chains disagree: R-hat is above {WORST_R_HAT} for {', '.join(apart)}. Ask for "
            "more draws. If that does not cure it, the posterior has several peaks."
        )
    least = {name: np.nan_to_num(value, nan=np.inf).min() for name, value in sizes.items()}
    if few := [f"{name} ({value:.0f})" for name, value in least.items() if value < LEAST_ESS]:
        advice = "Ask for more draws."
        if np.mean(trace.steps >= 2**DEEPEST - 1) > 0.1:
            advice = "The posterior is a long, thin ridge: try narrower priors, or a simpler model."
        yield (
            f"The effective sample size is under {LEAST_ESS} for {', '.join(few)}, so the ends of "
            f"the intervals are rough. {advice}"
        )
