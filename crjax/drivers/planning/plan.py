"""How many occasions does a study need?"""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.catalogue import Design
from crjax.drivers.common.analysis import IN_A_STUDY, Analysis, work_of
from crjax.drivers.common.arguments import check_rules, on_host, whole
from crjax.drivers.common.compiling import compiled
from crjax.drivers.common.devices import devices_for, local_workers, on_a_free_device
from crjax.drivers.common.results import Json, Result, Row, View, plain
from crjax.drivers.studies.jobs import animals_for
from crjax.drivers.studies.measures import share, with_error
from crjax.inference import scores
from crjax.inference.models.model import Model
from crjax.inference.routes import summarise
from crjax.inference.summary import Settings
from crjax.types.data import MOST_OCCASIONS, Data, Histories
from crjax.types.status import Error, Status
from crjax.updates.bits import numbered_keys, seeded_key

_MOST_FAILED, _SHORTFALL = 0.05, 0.02
_BATCH = 250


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
    rows: list[Row]
    device: str = "cpu"

    @property
    def cheapest(self) -> list[Row]:
        """For each p, the row with the fewest occasions that suffices, if there is one."""
        first: dict[float, Row] = {}
        for row in self.rows:
            if row["suffices"]:
                first.setdefault(row["p"], row)
        return list(first.values())

    def to_dict(self) -> dict[str, Json]:
        return plain(vars(self) | {"cheapest": self.cheapest})

    def to_rows(self) -> list[Row]:
        return self.rows

    def view(self) -> View:
        title = (
            f"{self.model} with N = {self.N:.0f}: {100 * self.level:g}% intervals within "
            f"{100 * self.precision:g}% of N; seed {self.seed}; on the {self.device.upper()}"
        )
        rows = [
            {name: row[name] for name in ("p", "occasions", "precision", "doubtful")}
            | {name: with_error(row, name) for name in ("precise", "coverage", "no_estimate")}
            | {"suffices": "yes" if row["suffices"] else "no"}
            for row in self.rows
        ]
        notes = [self._verdict(p) for p in dict.fromkeys(row["p"] for row in self.rows)]
        notes.append(
            f"A design suffices if its median precision is as wanted, at most {_MOST_FAILED:.0%} "
            "of data sets give no usable estimate, and its coverage is not clearly over "
            f"{_SHORTFALL} below the level."
        )
        return View(title, rows, notes)

    def _verdict(self, p: float) -> str:
        for row in self.cheapest:
            if row["p"] == p:
                fewest = row["occasions"]
                return f"With p = {p:g}, the cheapest design that suffices has {fewest} occasions."
        return (
            f"With p = {p:g}, none of these suffices; try more occasions, or raise p with more "
            "traps."
        )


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
    settings = analysis.settings(IN_A_STUDY)
    guesses = list(dict.fromkeys(np.atleast_1d(p).tolist()))
    lengths = sorted({whole(t, "occasions", 1, MOST_OCCASIONS) for t in occasions})
    replicates = _BATCH * math.ceil(whole(replicates, "replicates", 1, 100_000) / _BATCH)
    if not (precision > 0 and lengths and guesses) or analysis.model.members:
        raise Error(
            "a plan needs one model, a precision above 0, and at least one p "
            "and number of occasions"
        )

    # Each guess is simulated once, for the longest study. The shorter ones are its beginnings.
    seed = np.int64(analysis.seed)
    simulate = compiled(_simulate, brief=True)
    data = {}
    for guess in guesses:
        design = Design(N, guess, recapture_ratio, lengths[-1])
        check_rules(design)
        animals = animals_for(analysis.model, design)
        simulated = simulate(seed, on_host(design), replicates=replicates, animals=animals)
        data[guess] = jax.device_get(simulated)

    work = work_of(analysis.model, settings) * replicates * len(guesses)
    analyse = compiled(_analyse, brief=not settings.sweeps and work <= 5000)
    lanes = _BATCH * (settings.chains if settings.sweeps else 1)
    device = devices_for(analysis.device, lanes)[0].platform

    def rows_for(length: int) -> list[Row]:
        rows = []
        for guess in guesses:
            shortened = _first(data[guess], length)
            with on_a_free_device(analysis.device, lanes):
                result = analyse(seed, analysis.traced_model(), shortened, settings, np.float64(N))
            measures = _measures(jax.device_get(result), precision, analysis.level)
            rows.append({"p": guess, "occasions": length} | measures)
        return rows

    with ThreadPoolExecutor(local_workers(analysis.device, lanes)) as executor:
        by_guess = zip(*executor.map(rows_for, lengths), strict=True)
    rows = [row for rows in by_guess for row in rows]
    return Plan(
        analysis.model.name, N, precision, analysis.level, analysis.seed, plain(rows), device
    )


def _simulate(seed: Array, design: Design, replicates: int, animals: int) -> Data:
    keys = numbered_keys(seeded_key(seed))
    numbers = jnp.arange(replicates)
    return jax.vmap(lambda number: design.replicate(keys(number), animals).data)(numbers)


def _analyse(
    seed: Array, model: Model, data: Data, settings: Settings, N: Array
) -> dict[str, Array]:
    keys = numbered_keys(seeded_key(seed))

    def one(inputs: tuple[Array, Data]) -> dict[str, Array]:
        number, data = inputs
        summary = summarise(keys(-1 - number), model, data, settings)
        result = scores.scored(summary, {"N": N})["N"]
        # Of several sizes, the last counts.
        return jax.tree.map(lambda column: column.ravel()[-1], result)

    numbers = jnp.arange(len(jax.tree.leaves(data)[0]))
    return jax.lax.map(one, (numbers, data), batch_size=_BATCH)


def _first(data: Data, occasions: int) -> Data:
    """What would have been seen had the study stopped there."""
    if not isinstance(data, Histories):
        return jax.tree.map(lambda counts: counts[:, :occasions], data)
    patterns = data.patterns[..., :occasions]
    return Histories(patterns, data.frequencies * patterns.any(-1))


def _measures(result: dict[str, np.ndarray], wanted: float, level: float) -> Row:
    truth = result["truth"]
    usable = (result["status"] == Status.OK) & np.isfinite(result["upper"])
    lower = np.where(usable, result["lower"], 0)
    upper = np.where(usable, result["upper"], np.inf)
    half_width = (upper - lower) / (2 * truth)
    covered = usable & (lower <= truth) & (truth <= upper)
    doubtful = np.zeros_like(usable)
    for code in ("cut_off", "unconverged", "few_effective_draws"):
        doubtful |= result.get(f"flag {code}", False)

    row: Row = {
        "precision": np.quantile(half_width, 0.5, method="higher"),
        **share("precise", (half_width <= wanted).sum(), len(usable)),
        **share("no_estimate", (~usable).sum(), len(usable)),
        **share("coverage", covered.sum(), usable.sum()),
        "doubtful": (usable & doubtful).mean(),
    }
    precise = row["precision"] <= wanted
    reliable = 1 - (usable & ~doubtful).mean() <= _MOST_FAILED
    covers = row["coverage"] + 2 * row["coverage_mcse"] >= level - _SHORTFALL
    return row | {"suffices": bool(precise and reliable and covers)}
