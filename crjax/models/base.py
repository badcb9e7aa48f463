"""What a model is. Drivers, studies and the command line rely on nothing else."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.types.data import Data, are_counts
from crjax.types.pytree import Pytree
from crjax.types.status import Error, Status, flag


class Info(NamedTuple):
    """What a sweep reports: its `Status`, and the chance that its ridge move had; scalars."""

    status: Array
    acceptance: Any = np.nan


class Tail(NamedTuple):
    """A posterior falls as size^-exponent until its bound."""

    exponent: Array
    bound: Array

    def has_moment(self, power: int) -> Array:
        return (self.bound < jnp.inf) | (self.exponent > power + 1)

    @property
    def contained(self) -> Array:
        """Whether a chain stays far inside the range of float32."""
        return jnp.all((self.exponent >= 1.5) | (self.bound <= 1e6))


class Captures(NamedTuple):
    """How a closed population is caught: weights (classes,), and chances (classes, occasions)."""

    weights: Array
    first: Array
    again: Array

    @property
    def log_missed(self) -> Array:
        """The log of the chance that an animal is never caught."""
        return jax.nn.logsumexp(jnp.log1p(-self.first).sum(1), b=self.weights)


def are_sizes(sizes: Array, least: Array, most: Array) -> Array:
    """Whether all are whole numbers within these limits."""
    return are_counts(sizes - least) & jnp.all(sizes <= most)


def given_logit(values: dict[str, Array], name: str, logit: Any) -> Any:
    """The logit of the probabilities of that name, if they are among the values; else `logit`."""
    if name not in values:
        return logit
    return jax.scipy.special.logit(values[name]).reshape(logit.shape)


def are_logits(*logits: Any) -> Array:
    """A probability may be 0, as under Beta(0, b), but not 1."""
    return jnp.stack([jnp.all(logit < jnp.inf) for logit in jax.tree.leaves(logits)]).all()


class Model(Pytree):
    """A way to estimate N. Its fields, such as priors, are traced; its class is its structure.

    A Bayesian model defines `init` and `step` for one chain on one data set. Its state is a pytree
    with a field `N`. All other methods have defaults.
    """

    name: ClassVar[str]
    """As results and options have it; by default the name of the class."""
    needs: ClassVar[str] = "new"
    """The least data that will do: "new" captures, "recaptures" too, "histories" or "strata"."""
    outside_marks: ClassVar[bool] = False
    """Whether animals may have been marked outside the occasions in the data."""
    accepts_losses: ClassVar[bool] = True
    """Whether it accounts for animals that were not released. If not, it refuses such data."""
    intervals: ClassVar[tuple[str, ...]] = ()
    """The kinds of interval that a point estimate has; the first is the default."""
    caveats: ClassVar[dict[str, str]] = {}
    """Warnings that go with every result, by code."""
    advice: ClassVar[dict[Status, str]] = {}
    """The cause of each failure and its remedy, where the model can say more than the default."""
    defaults: ClassVar[dict[str, int]] = {}
    """`draws`, `warmup` and `thin`, where a fit needs other values than the usual ones."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = cls.__name__

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that apply; "auto" takes the first."""
        return ("gibbs",)

    def _without_recaptures(self) -> Error:
        return Error(
            f"{self.name} needs recaptures. For first captures alone use removal if the "
            "population is closed, and births-Mb or births-Mtb if it grows"
        )

    def init(self, key: Array, data: Data) -> Any:
        """A state to start a chain from. Different keys give dispersed starts."""
        raise NotImplementedError(f"{self.name} has no sampler")

    def step(self, key: Array, state: Any, data: Data) -> tuple[Any, Info]:
        """One sweep, which leaves the posterior invariant."""
        raise NotImplementedError(f"{self.name} has no sampler")

    def adapt(self, state: Any) -> Any:
        """Tune the state after a sweep of the warm-up. It is never called later."""
        return state

    def started_at(
        self, key: Array, state: Any, values: dict[str, Array], data: Data
    ) -> tuple[Any, Array]:
        """A first state moved to these parts of a draw, and whether they are possible."""
        if set(values) != {"N"}:
            raise Error(f"a chain of {self.name} can be given its first N, but nothing else")

        def moved(path: tuple[object, ...], leaf: Array) -> Array:
            return values["N"] if jax.tree_util.keystr(path) == ".N" else leaf

        possible = are_sizes(values["N"], data.counts().seen, self.bound(data))
        return jax.tree.map_with_path(moved, state), possible

    def record(self, state: Any, data: Data) -> dict[str, Array]:
        """The quantities to keep from a state."""
        return {"N": state.N}

    def labels(self, name: str, shape: tuple[int, ...]) -> list[str]:
        """The names of the elements of a recorded quantity, numbered from 1."""
        places = (",".join(str(i + 1) for i in index) for index in np.ndindex(shape))
        return [f"{name}[{place}]" if place else name for place in places]

    def _work(self, method: str) -> float:
        """Roughly the work of a sweep or a fit, where a closed model's is 1. It sizes chunks."""
        return 1

    def status(self, data: Data) -> Array:
        """Whether a posterior exists for these data."""
        refused = False if self.accepts_losses else data.counts().has_losses()
        return flag(~data.is_valid() | refused, Status.INVALID_DATA)

    def tail_exponent(self, data: Data) -> Array:
        """The s for which the posterior, without any bound, falls as N^-s."""
        return jnp.asarray(jnp.inf)

    def bound(self, data: Data) -> Array:
        """The largest N that the prior allows."""
        return jnp.asarray(jnp.inf)

    def sizes(self, data: Data) -> dict[str, Tail]:
        """Which recorded quantities count animals, and their tails. Studies score these."""
        return {"N": Tail(self.tail_exponent(data), self.bound(data))}

    def tails(self, data: Data) -> dict[str, Tail]:
        """The tails of the sizes, and of any other recorded quantity that may lack moments."""
        return self.sizes(data)

    def captures(self, draw: dict[str, Array], occasions: int) -> Captures:
        """The capture probabilities in a recorded draw. Criteria and checks are built on them."""
        raise Error(f"{self.name} is not a model of one closed population")

    def parameters(self, data: Data) -> int:
        """How many parameters the likelihood has, N included."""
        raise Error(f"{self.name} is not a model of one closed population")

    def sufficient(self, data: Data) -> Array | None:
        """A short vector that decides the estimate of N, if many data sets share one."""
        return None

    def suits_float32(self, data: Data) -> Array:
        """Whether the sampler is known to be accurate in float32 on these data."""
        return jnp.asarray(False)
