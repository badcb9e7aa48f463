"""Choosing among models, or averaging them, as one analysis of a study. It is pure JAX."""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.catalogue import FAMILIES
from crjax.inference.chains.sampling import sample_chains
from crjax.inference.checks.criteria import CRITERIA, criteria, weights, with_criteria
from crjax.inference.models import requirements
from crjax.inference.models.capabilities import Capabilities, Sampler
from crjax.inference.models.model import Model
from crjax.inference.models.requirements import Requirements
from crjax.inference.routes import capture_model
from crjax.inference.summary import HPD, Estimate, Settings, Summary, chain_summary, pooled_chains
from crjax.numerics.quantiles import shortest_by_quantiles
from crjax.numerics.search import first_integer
from crjax.types.data import Data
from crjax.types.priors import Beta, PowerLaw, SizePrior
from crjax.types.pytree import Numbers, fields_of, has_default, static
from crjax.types.status import Error, Status, flag

EIGHT = tuple(model for family in FAMILIES for model in family.compared)
_LEVELS = np.sin(np.linspace(0, np.pi / 2, 128)) ** 2
"""At which each model's quantiles are kept: densest in the tails."""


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
    name = "compare"
    defaults = {"warmup": 600}

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["models"] = tuple(self.models)
        if not self.models or len(set(self.models)) < len(self.models):
            raise Error("a comparison needs one or more models, each once")
        for member in map(self._member, self.models):
            if len(self.models) > 1 and not capture_model(member).describes_recaptures:
                raise Error(
                    f"{member.name} ignores the recaptures, so it cannot be compared with others; "
                    "use Mb"
                )

    @property
    def requires(self) -> Requirements:  # type: ignore[override]
        any_histories = any(kind.requires == requirements.HISTORIES for kind in self.models)
        return requirements.HISTORIES if any_histories else requirements.RECAPTURES

    @property
    def members(self) -> tuple[Model, ...]:
        return tuple(map(self._member, self.models))

    @property
    def capabilities(self) -> Capabilities:
        work = sum(member.capabilities.work("gibbs") for member in self.members)
        return Capabilities(sampler=Sampler(work=work))

    def _member(self, kind: type[Model]) -> Model:
        """That model, with those of these priors that it takes."""
        if isinstance(kind, type) and issubclass(kind, Model):
            fields = fields_of(kind)
            values = {name: value for name, value in vars(self).items() if name in fields}
            complete = all(name in values or has_default(field) for name, field in fields.items())
            if complete and (member := kind(**values)).capabilities.captures:
                return member
        name = getattr(kind, "name", kind)
        if hasattr(kind, "log_likelihood"):
            raise Error(f"give {name} to compare in a list, as in compare(data, [{name}(), Mt()])")
        raise Error(f"{name} is not a model of one closed population with a likelihood")


def bounded(model: Model, seen: Numbers, xp: ModuleType = jnp) -> Model:
    """The model with the default bound of a comparison, if it has none; `xp` may be NumPy."""
    prior = capture_model(model).size_prior
    free = (prior.max == np.inf) & (prior.max_unseen == np.inf)
    most = xp.where(free, xp.maximum(800, 20 * seen), prior.max_unseen)
    return model.replace(N=prior.replace(max_unseen=most))


def candidate(key: Array, model: Model, data: Data, settings: Settings) -> Summary:
    """One model's summary, with its criteria and enough quantiles to average it with others."""
    model = bounded(model, data.counts().seen)
    chains = sample_chains(key, model, data, settings)
    sizes_alone = settings.replace(wanted=())
    summary = chain_summary(chains.draws, model.sizes(data), chains.status, sizes_alone)
    draws = pooled_chains(chains.draws)
    ranks = np.rint(_LEVELS * (len(draws["N"]) - 1)).astype(int)
    summary.estimates["N"]["quantiles"] = jnp.sort(draws["N"])[ranks]
    values, _ = criteria(model, data, draws)
    return with_criteria(summary, values)


def choose_and_average(summaries: dict[str, Summary], settings: Settings) -> dict[str, Summary]:
    """For each criterion, the summary of the model that it selects and that of the average."""

    def stack(*leaves: Array) -> Array:
        return jnp.stack([leaf.astype(settings.levels.dtype) for leaf in leaves])

    models = jax.tree.map(stack, *summaries.values())
    sizes = models.estimates["N"]
    results = {}
    for criterion in CRITERIA:
        values = jnp.where(models.status == Status.OK, models.extras[criterion], jnp.nan)
        status = flag(jnp.isnan(values).all(), Status.NO_ESTIMATE)
        shares = weights(values)
        best = jnp.argmax(shares)
        results[f"selected by {criterion}"] = Summary(
            estimates={"N": {column: x[best] for column, x in sizes.items()}},
            status=status,
            flags={code: raised[best] > 0 for code, raised in models.flags.items()},
            extras={f"selection {name}": best == index for index, name in enumerate(summaries)},
        )
        results[f"averaged by {criterion}"] = Summary(
            estimates={"N": _averaged(sizes, shares, settings)},
            status=status,
            flags={code: shares @ raised > 0.1 for code, raised in models.flags.items()},
        )
    return results


def _averaged(sizes: Estimate, shares: Array, settings: Settings) -> Estimate:
    """The mixture of the models' posteriors."""
    table, means, sds = (jnp.nan_to_num(sizes[name]) for name in ("quantiles", "mean", "sd"))

    def cdf(size: Array) -> Array:
        return shares @ jax.vmap(lambda row: jnp.interp(size + 0.5, row, _LEVELS))(table)

    def quantile(level: Array) -> Array:
        return first_integer(lambda size: cdf(size) >= level, table.min(), table.max())

    median, lower, upper = jax.lax.map(quantile, settings.levels[:3])
    if settings.interval == HPD:
        lower, upper = shortest_by_quantiles(jax.vmap(quantile), jnp.asarray(settings.level))
    mean = shares @ means
    sd = jnp.sqrt(shares @ (sds**2 + (means - mean) ** 2))
    return {"estimate": median, "lower": lower, "upper": upper, "mean": mean, "sd": sd}
