"""Choosing among models, or averaging them, as one analysis of a study."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.inference.criteria import CRITERIA, criteria, weights
from crjax.inference.summary import Settings, Summary, chain_summary, sample_chains
from crjax.models import closed, mixtures
from crjax.models.base import Model
from crjax.numerics.search import first_integer
from crjax.types.data import Data
from crjax.types.priors import Beta, PowerLaw, SizePrior
from crjax.types.pytree import Numbers, static
from crjax.types.status import Error, Status, flag

EIGHT: tuple[type[Model], ...] = (
    closed.M0,
    closed.Mt,
    closed.Mb,
    mixtures.Mh,
    mixtures.MtbAdditive,
    mixtures.Mth,
    mixtures.Mbh,
    mixtures.Mtbh,
)
_LEVELS = np.sin(np.linspace(0, np.pi / 2, 128)) ** 2


class Selection(Model):
    """Several closed models under the same priors, for `compare` or as an analysis in a study.

    Attributes:
        p: the prior on every probability and class weight, with scalar parameters.
        N: the prior on the size. If it has no bound, the number unseen is bounded by the larger
            of 800 and 20 times the number seen.
        recapture: the prior on recapture, where that has its own; by default `p`.
        weight: the prior on class weights; by default `p`.
        classes: of the mixtures.
        models: their classes; by default the eight.
    """

    p: Beta = Beta(0.5, 0.5)
    N: SizePrior = PowerLaw(0.5)
    recapture: Beta | None = None
    weight: Beta | None = None
    classes: int = static(default=2)
    models: Sequence[type[Model]] = static(default=EIGHT)
    name, defaults = "compare", mixtures.MixtureModel.defaults

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["models"] = tuple(self.models)
        if not self.models or len(set(self.models)) < len(self.models):
            raise Error("a comparison needs one or more models, each once")
        for kind in self.models:
            if (
                not (isinstance(kind, type) and issubclass(kind, Model))
                or kind.captures is Model.captures
            ):
                raise Error(
                    f"{getattr(kind, 'name', kind)} is not a model of one closed "
                    "population with a likelihood"
                )
        if closed.Removal in self.models and len(self.models) > 1:
            raise Error(
                "removal ignores the recaptures, so it cannot be compared with others; use Mb"
            )

    @property
    def needs(self) -> str:  # type: ignore[override]
        return (
            "histories" if any(kind.needs == "histories" for kind in self.models) else "recaptures"
        )

    def _work(self, method: str) -> float:
        return sum(member._work(method) for member in self.members())

    def members(self) -> list[Model]:
        fields = lambda kind: {
            name: x for name, x in vars(self).items() if name in kind.__dataclass_fields__
        }
        return [kind(**fields(kind)) for kind in self.models]


def bounded(model: Any, seen: Numbers, xp: Any = jnp) -> Any:
    """The model with the default bound of a comparison, if it has none; `xp` may be NumPy."""
    free = (model.N.max == np.inf) & (model.N.max_unseen == np.inf)
    return model.replace(
        N=model.N.replace(max_unseen=xp.where(free, xp.maximum(800, 20 * seen), model.N.max_unseen))
    )


def candidate(key: Array, model: Model, data: Data, settings: Settings) -> Summary:
    """One model's summary, with its criteria and enough quantiles to average it with others."""
    model = bounded(model, data.counts().seen)
    chains = sample_chains(key, model, data, settings)
    draws = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), chains.draws)
    summary, (values, _) = (
        chain_summary(chains, model, data, settings),
        criteria(model, data, draws),
    )
    summary.estimates["N"]["quantiles"] = jnp.sort(draws["N"])[
        np.rint(_LEVELS * (len(draws["N"]) - 1)).astype(int)
    ]
    negative = (values["pd_mean"] < 0) | (values["pd_median"] < 0)
    return summary._replace(flags=summary.flags | {"negative_pd": negative}, extras=values)


def choose_and_average(summaries: dict[str, Summary], settings: Settings) -> dict[str, Summary]:
    """For each criterion, the summary of the model that it selects and that of the average."""
    stacked = jax.tree.map(
        lambda *x: jnp.stack([leaf.astype(settings.levels.dtype) for leaf in x]),
        *summaries.values(),
    )
    sizes, results = stacked.estimates["N"], {}
    for criterion in CRITERIA:
        values = jnp.where(stacked.status == 0, stacked.extras[criterion], jnp.nan)
        shares = weights(values)
        status, best = flag(jnp.isnan(values).all(), Status.NO_ESTIMATE), jnp.argmax(shares)
        chosen = {f"selection {name}": best == index for index, name in enumerate(summaries)}
        flags = {code: on[best] > 0 for code, on in stacked.flags.items()}
        results[f"selected by {criterion}"] = Summary(
            {"N": {k: x[best] for k, x in sizes.items()}}, status, flags, chosen
        )
        flags = {code: shares @ on > 0.1 for code, on in stacked.flags.items()}
        results[f"averaged by {criterion}"] = Summary(
            {"N": _averaged(sizes, shares, settings)}, status, flags
        )
    return results


def _averaged(sizes: dict[str, Array], shares: Array, settings: Settings) -> dict[str, Array]:
    table, means, sds = (jnp.nan_to_num(sizes[name]) for name in ("quantiles", "mean", "sd"))

    def quantile(level: Array) -> Array:
        def reached(size: Array) -> Array:
            return (
                shares @ jax.vmap(lambda row: jnp.interp(size + 0.5, row, _LEVELS))(table) >= level
            )

        return first_integer(reached, table.min(), table.max())

    median, lower, upper = jax.lax.map(quantile, settings.levels[:3])
    mean = shares @ means
    sd = jnp.sqrt(shares @ (sds**2 + (means - mean) ** 2))
    return {"estimate": median, "lower": lower, "upper": upper, "mean": mean, "sd": sd}
