"""A model and the way to fit it."""

import dataclasses
import numbers

from crjax.drivers.validation import check_rules, look_up, on_host, whole
from crjax.inference.classical.base import OwnEstimator
from crjax.inference.summary import Settings
from crjax.models.base import Model
from crjax.types.status import Error

METHODS = ("auto", "exact", "gibbs", "mle", "moments")
MOST_SWEEPS = 2**31 - 1
MOST_KEPT = 200_000_000
"""Numbers that one fit, or one block of a study, may keep: chains times draws times quantities."""
ONE_FIT = {"chains": 4, "draws": 2500, "warmup": 500, "thin": 1}
IN_A_STUDY = {"chains": 1, "draws": 1000, "warmup": 200, "thin": 1}


@dataclasses.dataclass(frozen=True)
class Analysis:
    """One way to analyse each data set of a study. The fields are the arguments of `fit`.

    By default a sampler runs one chain of 1,000 draws here. `seed` changes the analysis's own
    random numbers, never the data.
    """

    model: Model
    method: str = "auto"
    _: dataclasses.KW_ONLY
    level: float = 0.95
    interval: str | None = None
    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    thin: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if callable(self.model) and not isinstance(self.model, type):
            vars(self)["model"] = OwnEstimator(self.model)
        if not isinstance(self.model, Model):
            raise Error(f"a model is an object such as crjax.Mb(), not {self.model!r}")
        check_rules(self.model)
        whole(self.seed, "seed", 0, 2**63 - 1)
        self.settings(IN_A_STUDY)

    def settings(self, usual: dict[str, int]) -> Settings:
        """With every default filled in: the model's own, or else the `usual` ones."""
        model, method = self.model, look_up(self.method, {m: m for m in METHODS}, "method")
        method = model.methods[0] if method == "auto" else method
        if method not in model.methods:
            raise Error(
                f"{model.name} has no method {method!r} here; use {' or '.join(model.methods)}"
            )
        if not (isinstance(self.level, numbers.Real) and 0 < self.level < 1):
            raise Error(f"level must lie between 0 and 1, such as 0.95, not {self.level!r}")

        bayesian = method in ("exact", "gibbs")
        intervals = {name: name for name in (() if bayesian else model.intervals)}
        interval = next(iter(intervals), None)
        if self.interval is not None:
            if not intervals:
                raise Error(f"{model.name} by {method} has no choice of interval")
            interval = look_up(self.interval, intervals, "interval")

        own = {
            k: v
            for k, v in model.defaults.items()
            if usual is ONE_FIT or k != "draws" or not bayesian
        }
        given = {name: getattr(self, name) for name in usual if getattr(self, name) is not None}
        least = {"chains": 1, "draws": 4, "warmup": 0, "thin": 1}
        counts = {k: whole(v, k, least[k], MOST_SWEEPS) for k, v in (usual | own | given).items()}
        if counts["warmup"] + counts["draws"] * counts["thin"] > MOST_SWEEPS:
            raise Error(f"a chain may have at most {MOST_SWEEPS:,} sweeps")
        return Settings(float(self.level), method, interval=interval, **counts)

    def traced_model(self) -> Model:
        return on_host(self.model)


def sweeps(settings: Settings) -> int:
    """How many sweeps one data set takes, over all chains."""
    if settings.method != "gibbs":
        return 0
    return settings.chains * (settings.warmup + settings.draws * settings.thin)
