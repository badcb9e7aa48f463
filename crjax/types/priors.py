"""Priors on capture probabilities and on the size of the population."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from crjax.types.pytree import Numbers, Pytree


class Prior(Pytree):
    """A prior whose parameters are traced."""

    def rules(self) -> dict[str, Numbers]:
        """Each condition on the parameters, in words, and where it holds."""
        raise NotImplementedError

    def is_valid(self) -> Array:
        return jnp.stack([jnp.all(holds) for holds in self.rules().values()]).all()


def _finite(value: Numbers) -> Numbers:
    return abs(value) < math.inf


def _positive(value: Numbers) -> Numbers:
    return (value > 0) & _finite(value)


class Beta(Prior):
    """Density p^(a-1) (1-p)^(b-1). Each parameter is a scalar or has shape (occasions,).

    `a = 0` is the improper limit under which an occasion without captures has p = 0.
    """

    a: Numbers
    b: Numbers

    def rules(self) -> dict[str, Numbers]:
        return {
            "a must be finite and at least 0": (self.a >= 0) & _finite(self.a),
            "b must be finite and above 0": _positive(self.b),
        }


class SizePrior(Prior):
    """A prior on N, cut off above `max` and above `max_unseen` more than the number seen."""

    _: dataclasses.KW_ONLY
    max: Numbers = math.inf
    max_unseen: Numbers = math.inf

    def room(self, seen: Array) -> Array:
        """The most animals that can have been missed."""
        return jnp.floor(jnp.minimum(self.max - seen, self.max_unseen))

    def rules(self) -> dict[str, Numbers]:
        return {
            "max must be at least 1": self.max >= 1,
            "max_unseen must be at least 0": self.max_unseen >= 0,
        }


class Flat(SizePrior):
    """Every N equally likely, up to the optional scalar bounds `max` and `max_unseen`."""


class PowerLaw(SizePrior):
    """Weight 1 / N^delta, up to the optional bounds `max` and `max_unseen`; all scalars."""

    delta: Numbers = 1.0

    def rules(self) -> dict[str, Numbers]:
        usable = (self.delta >= 0) & _finite(self.delta)
        return super().rules() | {"delta must be finite and at least 0": usable}


class Poisson(SizePrior):
    """N is Poisson with this mean, up to the optional bounds `max` and `max_unseen`; scalars."""

    mean: Numbers

    def rules(self) -> dict[str, Numbers]:
        return super().rules() | {"the mean must be finite and above 0": _positive(self.mean)}
