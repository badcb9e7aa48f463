"""The path of a fit, from top to bottom: options, checks, route, summary, warnings."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

from crjax.drivers.common.activity import progress
from crjax.drivers.common.analysis import Analysis
from crjax.drivers.common.devices import local_workers
from crjax.drivers.fitting import checks, precision, route, summary, warnings
from crjax.drivers.fitting.checks import Job, Request
from crjax.drivers.fitting.choosing import planned
from crjax.drivers.fitting.failures import failure
from crjax.drivers.fitting.result import Fit
from crjax.inference.models.model import Model
from crjax.types.data import Data
from crjax.types.status import Error, Status


def fit(
    model: Model | Data | None = None,
    data: Data | None = None,
    method: str = "auto",
    *,
    level: float = 0.95,
    interval: str | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Fit:
    """Estimate N from one data set. Raises `Error` if it cannot, with the remedy.

    `fit(data)` chooses the model from the kind of data; `fit(model, data)` uses yours.

    Args:
        method: "exact", "importance", "gibbs", "mle" or "moments"; "auto" takes the first of these
            that the model has.
        level: the probability of the intervals.
        interval: for a method with a choice, such as "profile", "log-normal" or "wald" for "mle".
        chains: for "gibbs", by default 4.
        draws: kept from each chain, by default 2,500. Unless this or `chains` is given, further
            rounds are drawn until the ends of the interval are good to 2% of its width.
        warmup: sweeps before the first draw, by default 500.
        thin: sweeps for each draw, by default 1. Models that mix slowly have larger defaults.
        seed: the same seed gives the same result.
        device: "cpu" or "gpu"; "auto" takes a GPU only for 1,024 chains or more.
    """
    # 1. Options: `Analysis` checks them, and the model's priors.
    if data is None:
        model, data = None, _given_alone(model)
    sampler: dict[str, Any] = {"chains": chains, "draws": draws, "warmup": warmup, "thin": thin}

    def analysis_of(model: Model) -> Analysis:
        return Analysis(
            model, method, level=level, interval=interval, seed=seed, device=device, **sampler
        )

    if model is not None:
        return fit_one(Job(analysis_of(cast(Model, model)), data))
    return fit_one(planned(data, lambda choice: analysis_of(choice.kind(**choice.fields))))


def _given_alone(data: Any) -> Data:
    if data is None or isinstance(data, Model):
        raise Error("give the data too: fit(data), or fit(model, data)")
    return data


def fit_one(job: Job) -> Fit:
    (result,) = fit_all([job])
    if isinstance(result, Error):
        raise result
    return result


def fit_all(jobs: Sequence[Job], with_criteria: bool = False) -> list[Fit | Error]:
    """Each job's fit, or its failure."""
    results: dict[int, Fit | Error] = {}

    # 2. Checks: could the data be real, and do they suit the model?
    requests = {}
    inspected: set[object] = set()
    for number, job in enumerate(jobs):
        try:
            requests[number] = checks.request(job, with_criteria, inspected)
        except Error as problem:
            results[number] = problem

    # 3. Route: exact, by draws, or a point estimate. Requests of one structure run as one batch.
    singles = route.best_run_singly(requests)
    results |= _fitted({n: request for n, request in requests.items() if n not in singles})
    results |= _fitted_side_by_side(singles)

    return [results[number] for number in range(len(jobs))]


def _fitted_side_by_side(requests: dict[int, Request]) -> dict[int, Fit | Error]:
    """A thread for each core."""
    if len(requests) < 2:
        return _fitted(requests)
    results: dict[int, Fit | Error] = {}
    threads = ThreadPoolExecutor(local_workers("cpu"))
    try:
        for future in [threads.submit(_fitted, dict([one])) for one in requests.items()]:
            with progress(len(results), len(requests), "fits"):
                results |= future.result()
    finally:
        threads.shutdown(cancel_futures=True)
    return results


def _fitted(requests: dict[int, Request]) -> dict[int, Fit | Error]:
    results: dict[int, Fit | Error] = {}
    for number, output in route.run(requests):
        request = requests[number]
        if isinstance(output, Error):
            results[number] = output
        elif output.summary.status != Status.OK:
            results[number] = failure(request, output, fit_all)
        else:
            output = precision.refined(request, output)
            # 4. Summary: labelled estimates, and the distribution of each size.
            found = summary.fit_of(request, output)
            # 5. Warnings, and what was checked.
            results[number] = warnings.judged(found, output)
    return results
