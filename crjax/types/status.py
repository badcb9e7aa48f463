"""The status that pure functions report for bad values, and the error that drivers raise."""

import enum
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.types.pytree import DType, Numbers


class Status(enum.IntEnum):
    """The outcome of one update, chain or fit; it travels as an int32 scalar."""

    OK = 0
    INVALID_DATA = 1
    IMPROPER_POSTERIOR = 2
    NO_ESTIMATE = 3
    OUT_OF_RANGE = 4
    LOOP_LIMIT = 5


class Error(ValueError):
    """Bad input, or a question that the data cannot answer. The message names the cause."""

    def __init__(self, message: str, status: Status = Status.INVALID_DATA) -> None:
        super().__init__(message)
        self.status = status


def flag(failed: Numbers, status: Status) -> Array:
    """`status` where `failed`, and OK elsewhere."""
    return jnp.where(failed, np.int32(status), np.int32(Status.OK))


def first_failure(*statuses: Array) -> Array:
    """The first of the statuses that is not OK."""
    return functools.reduce(lambda first, then: jnp.where(first != 0, first, then), statuses)


def unless_failed(status: Array, value: Numbers) -> Array:
    """The value, or NaN if the status is not OK."""
    return jnp.where(status == Status.OK, value, jnp.nan)


def by_precision(dtype: DType, single: Numbers, double: Numbers) -> Numbers:
    """`single` for float32 and `double` for float64."""
    return single if np.dtype(dtype).itemsize == 4 else double
