"""What an update or variate returns, and how large its numbers may be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crjax.types.pytree import DType
from crjax.types.status import Status, by_precision, first_failure, flag


class Draw(NamedTuple):
    """A value and its `Status`, both with the broadcast shape of the arguments."""

    value: Array
    status: Array


def largest(dtype: DType) -> float:
    """The largest shape, rate or count for which updates and variates are right."""
    return by_precision(dtype, 1e6, 1e15)


def settle(value: Array, fallback: Array, valid: Array, magnitude: Array) -> Draw:
    """`value`, or `fallback` if it is NaN or the arguments were invalid, with its status."""
    status = first_failure(
        flag(~valid, Status.INVALID_DATA),
        flag(magnitude > largest(value.dtype), Status.OUT_OF_RANGE),
    )
    return Draw(jnp.where(valid & ~jnp.isnan(value), value, fallback), status)
