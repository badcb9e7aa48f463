"""Summaries of a probability that is Beta given N, mixed over the posterior of N."""

import numpy as np

_BINS = 400


def summarise_betas(
    mass: np.ndarray, a: np.ndarray, b: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """`a` and `b` have shape (sizes, ...) and `mass` (sizes,). Results have the trailing shape."""
    from scipy.special import betainc, expit

    shape = a.shape[1:]
    a, b = (values.reshape(len(mass), -1)[mass > 0] for values in (a, b))
    mass = mass[mass > 0] / mass[mass > 0].sum()
    given = a / (a + b)
    mean = mass @ given
    sd = np.sqrt(mass @ (given * (1 - given) / (a + b + 1) + (given - mean) ** 2))

    # Neighbouring sizes are pooled, more finely in the tails, where they differ more.
    share = np.arccos(1 - 2 * np.clip(np.cumsum(mass) - mass / 2, 0, 1)) / np.pi
    _, starts = np.unique(np.floor(_BINS * share), return_index=True)
    pooled = np.add.reduceat(mass, starts)
    a, b = (np.add.reduceat(mass[:, None] * x, starts) / pooled[:, None] for x in (a, b))

    wanted = np.array([0.5, (1 - level) / 2, (1 + level) / 2])[:, None]
    logit, step = np.zeros((3, a.shape[1])), 256.0
    while step > 1e-6:
        below = pooled @ betainc(np.maximum(a, 1e-300), b, expit(logit)[:, None]) < wanted
        logit += np.where(below, step, -step)
        step /= 2
    median, lower, upper = np.where(mean > 0, expit(logit), 0)
    values = {"estimate": median, "lower": lower, "upper": upper, "mean": mean, "sd": sd}
    return {name: value.reshape(shape) for name, value in values.items()}
