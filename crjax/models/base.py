"""What a model is. Drivers, studies and the command line rely on nothing else."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.types.data import Data
from crjax.types.pytree import Pytree
from crjax.types.status import Status, flag


class Info(NamedTuple):
    """What a sweep reports: its `Status`, and the chance that its ridge move had; scalars."""

    status: Array
    acceptance: Array


class Model(Pytree):
    """A way to estimate N. Its fields, such as priors, are traced; its class is its structure.

    A Bayesian model defines `init` and `step` for one chain on one data set. Its state is a pytree
    with a field `N`. All other methods have defaults.
    """

    needs: ClassVar[str] = "new"
    """The least data that will do: "new" captures, "recaptures" as well, or whole "histories"."""
    caveats: ClassVar[dict[str, str]] = {}
    """Warnings that go with every result, by code."""
    advice: ClassVar[dict[Status, str]] = {}
    """The cause of each failure and its remedy, where the model can say more than the default."""
    defaults: ClassVar[dict[str, int]] = {}
    """`draws`, `warmup` and `thin`, where a fit needs other values than the usual ones."""

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that apply; "auto" takes the first."""
        return ("gibbs",)

    def init(self, key: Array, data: Data) -> Any:
        """A state to start a chain from. Different keys give dispersed starts."""
        raise NotImplementedError(f"{self.name} has no sampler")

    def step(self, key: Array, state: Any, data: Data) -> tuple[Any, Info]:
        """One sweep, which leaves the posterior invariant."""
        raise NotImplementedError(f"{self.name} has no sampler")

    def adapt(self, state: Any, info: Info, sweep: Array, warmup: int) -> Any:
        """Tune the state after a sweep of the warm-up. It is never called later."""
        return state

    def record(self, state: Any, data: Data) -> dict[str, Array]:
        """The quantities to keep from a state. Names that start with "N" are sizes."""
        return {"N": state.N}

    def labels(self, name: str, size: int) -> list[str]:
        """The names of the elements of a recorded vector."""
        return [f"{name}[{index + 1}]" for index in range(size)]

    def status(self, data: Data) -> Array:
        """Whether a posterior exists for these data."""
        return flag(~data.is_valid(), Status.INVALID_DATA)

    def tail_exponent(self, data: Data) -> Array:
        """The s for which the posterior, without any bound, falls as N^-s."""
        return jnp.asarray(jnp.inf)

    def bound(self, data: Data) -> Array:
        """The largest N that the prior allows."""
        return jnp.asarray(jnp.inf)

    def suits_float32(self, data: Data) -> Array:
        """Whether the sampler is known to be accurate in float32 on these data."""
        return jnp.asarray(False)
