"""How many occasions does a study need?"""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.drivers.analysis import IN_A_STUDY, Analysis, sweeps
from crjax.drivers.compiling import compiled, local_workers
from crjax.drivers.results import Result, plain
from crjax.drivers.studies.rows import share, with_error
from crjax.drivers.validation import check_rules, on_host, whole
from crjax.inference import scores
from crjax.inference.designs import Design
from crjax.inference.summary import Settings, summarise_plainly
from crjax.models.base import Model
from crjax.types.data import MOST_OCCASIONS, Data, Histories
from crjax.types.status import Error
from crjax.updates.bits import numbered_keys, seeded_key

_MOST_FAILED, _SHORTFALL = 0.05, 0.02


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """What each number of occasions would give.

    Attributes:
        rows: for each `p` and number of `occasions`: the `precision`, which is the median
            half-width of the interval as a share of N; the chance that it is `precise` enough; the
            `coverage`; the chance of `no_estimate`, and of one that is `doubtful`
            because it is cut off by its bound or unconverged; and whether the design `suffices`.
    """

    model: str
    N: float
    precision: float
    level: float
    seed: int
    rows: list[dict[str, Any]]

    @property
    def cheapest(self) -> list[dict[str, Any]]:
        """For each p, the row with the fewest occasions that suffices, if there is one."""
        return list({row["p"]: row for row in reversed(self.rows) if row["suffices"]}.values())[
            ::-1
        ]

    def to_dict(self) -> dict[str, Any]:
        return plain(vars(self) | {"cheapest": self.cheapest})

    def to_rows(self) -> list[dict[str, Any]]:
        return self.rows

    def _shown(self) -> list[dict[str, Any]]:
        return [
            {name: row[name] for name in ("p", "occasions", "precision", "doubtful")}
            | {name: with_error(row, name) for name in ("precise", "coverage", "no_estimate")}
            | {"suffices": "yes" if row["suffices"] else "no"}
            for row in self.rows
        ]

    def _title(self) -> str:
        return (
            f"{self.model} with N = {self.N:.0f}: {100 * self.level:g}% intervals within "
            f"{100 * self.precision:g}% of N; seed {self.seed}"
        )

    def _notes(self) -> list[str]:
        fewest = {row["p"]: row["occasions"] for row in self.cheapest}
        return [
            f"With p = {p:g}, the cheapest design that suffices has {fewest[p]} occasions."
            if p in fewest
            else f"With p = {p:g}, none of these suffices; try more occasions, or "
            "raise p with more traps."
            for p in dict.fromkeys(row["p"] for row in self.rows)
        ] + [
            "A design suffices if its median precision is as wanted, at most "
            f"{_MOST_FAILED:.0%} of data sets give no "
            f"usable estimate, and its coverage is not clearly over {_SHORTFALL} below the level."
        ]


def _simulate(seed: Array, design: Design, replicates: int, animals: int) -> Data:
    keys = numbered_keys(seeded_key(seed))
    return jax.vmap(lambda number: design.replicate(keys(number), animals).data)(
        jnp.arange(replicates)
    )


def _analyse(
    seed: Array, model: Model, data: Data, settings: Settings, N: Array
) -> dict[str, Array]:
    keys = numbered_keys(seeded_key(seed))

    def one(inputs: tuple[Array, Data]) -> dict[str, Array]:
        result = scores.scored(
            summarise_plainly(keys(-1 - inputs[0]), model, inputs[1], settings), {"N": N}
        )["N"]
        return jax.tree.map(lambda column: column.ravel()[-1], result)

    return jax.lax.map(one, (jnp.arange(len(jax.tree.leaves(data)[0])), data), batch_size=250)


def _first(data: Any, occasions: int) -> Data:
    """What would have been seen had the study stopped there."""
    if not isinstance(data, Histories):
        return jax.tree.map(lambda counts: counts[:, :occasions], data)
    patterns = data.patterns[..., :occasions]
    return Histories(patterns, data.frequencies * patterns.any(-1))


def plan(
    model: Model,
    N: int,
    p: float | Sequence[float],
    precision: float,
    method: str = "auto",
    *,
    occasions: Sequence[int] = range(2, 11),
    recapture_ratio: float = 1.0,
    replicates: int = 1000,
    **options: Any,
) -> Plan:
    """Simulate a closed study for each number of occasions, and find the cheapest that suffices.

    Args:
        N: a guess at the size.
        p: a guess at the capture probability on each occasion, or several guesses.
        precision: the wanted half-width of the interval, as a share of N, such as 0.2.
        replicates: data sets for each design, rounded up to a multiple of 250.
        options: as for `fit`.
    """
    analysis = Analysis(model, method, **options)
    settings, guesses = (
        analysis.settings(IN_A_STUDY),
        list(dict.fromkeys(np.atleast_1d(p).tolist())),
    )
    lengths = sorted({whole(t, "occasions", 1, MOST_OCCASIONS) for t in occasions})
    replicates = -(-whole(replicates, "replicates", 1, 100_000) // 250) * 250
    if not (precision > 0 and lengths and guesses) or model.name == "compare":
        raise Error(
            "a plan needs one model, a precision above 0, and at least one p "
            "and number of occasions"
        )
    designs = [Design(N, guess, recapture_ratio, lengths[-1]) for guess in guesses]
    for design in designs:
        check_rules(design)
    seed, animals = (
        np.int64(analysis.seed),
        designs[0].animals() if model.needs == "histories" else 0,
    )
    simulate = compiled(_simulate, ("replicates", "animals"), brief=True)
    data = [
        jax.device_get(simulate(seed, on_host(d), replicates=replicates, animals=animals))
        for d in designs
    ]
    analyse = compiled(
        _analyse,
        brief=not sweeps(settings)
        and model._work(settings.method) * replicates * len(data) <= 5000,
    )

    def rows_for(length: int) -> list[dict[str, Any]]:
        results = [
            analyse(seed, analysis.traced_model(), _first(one, length), settings, np.float64(N))
            for one in data
        ]
        return [
            {"p": p, "occasions": length} | _measures(jax.device_get(r), precision, analysis.level)
            for p, r in zip(guesses, results, strict=True)
        ]

    with ThreadPoolExecutor(local_workers()) as executor:
        rows = [row for by_p in zip(*executor.map(rows_for, lengths), strict=True) for row in by_p]
    return Plan(model.name, N, precision, analysis.level, analysis.seed, plain(rows))


def _measures(result: dict[str, Any], wanted: float, level: float) -> dict[str, Any]:
    usable, truth = (result["status"] == 0) & np.isfinite(result["upper"]), result["truth"]
    lower, upper = np.where(usable, result["lower"], 0), np.where(usable, result["upper"], np.inf)
    half, count = (upper - lower) / (2 * truth), len(usable)
    row: dict[str, Any] = {"precision": np.quantile(half, 0.5, method="higher")}
    row |= share("precise", (half <= wanted).sum(), count) | share(
        "no_estimate", (~usable).sum(), count
    )
    row |= share("coverage", (usable & (lower <= truth) & (truth <= upper)).sum(), usable.sum())
    doubtful = np.any(
        [result.get(f"flag {code}", 0 * usable) for code in ("cut_off", "unconverged")], 0
    )
    usable_share = (usable & ~doubtful).mean()
    row["doubtful"] = (usable & doubtful).mean()
    covers = row["coverage"] + 2 * row["coverage_mcse"] >= level - _SHORTFALL
    return row | {
        "suffices": bool(row["precision"] <= wanted and 1 - usable_share <= _MOST_FAILED and covers)
    }
