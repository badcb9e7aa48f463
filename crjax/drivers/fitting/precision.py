"""How far chance in the draws could move the ends of an interval, and more draws if too far.

Further rounds run the same compiled program with other seeds. Each round is an independent estimate
of the posterior, and the estimates come from all of them together.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from crjax.drivers.common.activity import progress
from crjax.drivers.common.messages import Warned, warning
from crjax.drivers.fitting import route
from crjax.drivers.fitting.checks import Request
from crjax.drivers.fitting.route import Output, Parts
from crjax.drivers.fitting.summary import of_draws
from crjax.inference.models.model import elements
from crjax.inference.summary import Moments
from crjax.types.status import Error, Status

TOLERANCE = 0.02
"""Of the standard error of an end, as a share of the interval's width."""
_AIM = 0.0125
"""Errors are themselves estimates, so drawing goes on to well within the tolerance."""
_MOST_ROUNDS = 16
_MOST_WORK = 6e7
"""Of all rounds; about half a minute on a CPU."""
_STRETCHES = 40
_LEAST_BEYOND = 5
"""With fewer draws beyond an end, it is little more than the range of the draws."""


def errors(output: Output, level: float) -> dict[str, np.ndarray]:
    """For each size, the larger standard error of its two ends, as a share of the width."""
    if not output.diagnostics:
        return {}
    found = {}
    for name in output.summary.estimates:
        draws = output.all_draws[name]
        columns = np.reshape(draws, (len(draws), draws.shape[1], -1)).transpose(2, 0, 1)
        each = [_error(column, level, output.cdf_errors) for column in columns]
        found[name] = np.reshape(each, draws.shape[2:])
    return found


def _error(draws: np.ndarray, level: float, cdf_errors: np.ndarray | None) -> float:
    """That of the cdf at each end, turned into one of the quantile by the quantiles around it."""
    tail = (1 - level) / 2
    if tail * draws.size < _LEAST_BEYOND:
        return math.inf
    levels = np.array([tail, 1 - tail])
    # A whole number stands for the unit interval below it, which makes the quantiles continuous.
    values, counts = np.unique(draws, return_counts=True)
    cdf = np.cumsum(counts) / draws.size
    knots = np.c_[cdf - counts / draws.size, cdf].ravel(), np.c_[values - 1, values].ravel()
    if not np.all(values % 1 == 0):
        knots = cdf, values
    ends = np.interp(levels, *knots)
    if cdf_errors is None:
        stretches = np.array_split(draws.ravel(), min(_STRETCHES, draws.size))
        shares = [(stretch[:, None] <= np.ceil(ends)).mean(0) for stretch in stretches]
        cdf_errors = np.std(shares, 0, ddof=1) / math.sqrt(len(shares))
    if np.any(2 * cdf_errors > tail):
        return math.inf
    low, high = (np.interp(levels + side * 2 * cdf_errors, *knots) for side in (-1, 1))
    error = (high - low).max() / 4
    # Half an animal is within the rounding.
    return 0.0 if error < 0.5 and len(knots[0]) > len(values) else error / (ends[1] - ends[0] or 1)


def refined(request: Request, output: Output) -> Output:
    """With more rounds, if the user left the number of draws open and the ends need them."""
    analysis, rounds = request.analysis, [output]
    if request.with_criteria or analysis.draws is not None or analysis.chains is not None:
        return output
    most = min(_MOST_ROUNDS, _MOST_WORK // route.work(request.inputs))
    while len(rounds) < most and (error := _worst(output, analysis.level)) > _AIM:
        # Errors fall as the root of the draws. If the most rounds would not do, a warning follows.
        needed = len(rounds) * (error / TOLERANCE) ** 2
        if needed > most and (len(rounds) > 1 or (1 - analysis.level) < 1e-3):
            break
        wanted = min(len(rounds) * (error / _AIM) ** 2, 2 * len(rounds), most)
        for number in range(len(rounds), math.ceil(wanted)):
            with progress(number, math.ceil(wanted), "rounds of draws"):
                ((_, more),) = route.run({0: _with_another_seed(request, number)})
            if isinstance(more, Error) or more.summary.status != Status.OK:
                return output
            rounds.append(more)
        output = _together(rounds, analysis.level)
    return output


def _worst(output: Output, level: float) -> float:
    return max((float(np.max(each)) for each in errors(output, level).values()), default=0)


def _with_another_seed(request: Request, number: int) -> Request:
    (seed,) = np.random.SeedSequence([request.analysis.seed, number]).generate_state(1, np.uint64)
    return request._replace(inputs=request.inputs._replace(seed=np.int64(seed >> np.uint64(1))))


def _together(rounds: Sequence[Output], level: float) -> Output:
    """`draws` keeps its shape: the rounds are joined end to end, and thinned."""
    first, count = rounds[0], len(rounds)

    def mean(*values: np.ndarray) -> np.ndarray:
        return np.mean(values, 0)

    pooled = jax.tree.map(lambda *x: np.concatenate(x, 1), *(one.draws for one in rounds))
    sizes: dict[str, Any] = {}
    for name, columns in jax.tree.map(mean, *(one.summary.estimates for one in rounds)).items():
        found = of_draws(pooled[name].reshape(-1, *pooled[name].shape[2:]), level)
        found["mean"] = columns["mean"]
        # A moment that does not exist stays infinite.
        sizes[name] = {
            key: np.where(np.isfinite(columns[key]), x, np.inf) for key, x in found.items()
        }
    flags = jax.tree.map(lambda *x: mean(*x) >= 0.5, *(one.summary.flags for one in rounds))
    extras = jax.tree.map(mean, *(one.summary.extras for one in rounds))
    growth = {"ess": count, "mcse": count**-0.5, "r_hat": 1}
    diagnostics = {
        name: {measure: x * growth[measure] for measure, x in own.items()}
        for name, own in jax.tree.map(mean, *(one.diagnostics for one in rounds)).items()
    }
    cdf_errors = [one.cdf_errors for one in rounds]
    return first._replace(
        summary=first.summary._replace(estimates=sizes, flags=flags, extras=extras),
        draws={name: x[:, ::count] for name, x in pooled.items()},
        pooled=pooled,
        diagnostics=diagnostics,
        parts=_of_parts([one.parts for one in rounds if one.parts]),
        cdf_errors=jax.tree.map(lambda *x: np.linalg.norm(x, axis=0) / count, *cdf_errors),
    )


def _of_parts(rounds: Sequence[Parts]) -> Parts | None:
    """For each model of an average, a round counts by the weight that it gave that model."""
    if not rounds:
        return None
    weights = np.array([one.weights for one in rounds])
    shares = weights + np.finfo(float).tiny
    shares /= shares.sum(0)
    mean, sd, quantiles = (
        np.einsum("rm,rm...->m...", shares, np.array(each))
        for each in zip(*(one.sizes for one in rounds), strict=True)
    )
    return Parts(weights.mean(0), Moments(mean, sd, quantiles.round()))


def warnings(request: Request, output: Output) -> Iterator[Warned]:
    """About the size whose ends are least certain."""
    level, model = request.analysis.level, request.analysis.model
    each = {
        label: float(own[index])
        for name, own in errors(output, level).items()
        for label, index in elements(model, name, own.shape)
    }
    label = max(each, key=each.__getitem__, default="")
    if not label or not each[label] > TOLERANCE:
        return
    chains, draws, *_ = next(iter(output.all_draws.values())).shape
    if each[label] < math.inf:
        enough = float(f"{draws * (each[label] / _AIM) ** 2:.1g}")
        detail = (
            f"For {label} its standard error is {each[label]:.1%}. "
            f"About --draws {enough:.0f} would do."
        )
    else:
        detail = (
            f"Too few of the {chains * draws:,} draws lie beyond the ends for {label}, so the "
            "interval may be far too narrow. Take more (--draws), or a lower --level."
        )
    if "exact" in model.methods:
        detail += " --method exact has no such error."
    yield warning("rough_interval", detail)
