"""What crjax takes from outside JAX's promise of compatibility, and what it does without it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])


def with_vmap_rule(function: Function, rule: Callable[..., tuple[Any, Any]]) -> Function:
    """`function`, batched by `rule(size, batched, *inputs) -> (outputs, batched)`.

    A rule only saves time. Without `jax.custom_batching`, plain `vmap` gives the same values.
    """
    try:
        wrapped: Any = jax.custom_batching.custom_vmap(function)
        wrapped.def_vmap(rule)
    except AttributeError:
        return function
    return wrapped


def lane_by_lane(function: Function) -> Function:
    """`function`, which `vmap` turns into a loop, so that a branch in it stays a branch."""
    try:
        wrapped: Any = jax.custom_batching.sequential_vmap(function)
    except AttributeError:
        return function
    return wrapped


def varying(carry: Tree) -> Tree:
    """`shard_map` wants a loop's carry that starts as a constant to be declared as varying.

    Without these two functions, only a `shard_map` is affected, and `check_vma=False` mends it.
    """
    try:
        axes = jax.sharding.get_abstract_mesh().manual_axes
        if not axes:
            return carry
        always = lax.pcast(jnp.asarray(True), axes, to="varying")
    except AttributeError:
        return carry
    return jax.tree.map(lambda leaf: jnp.where(always, leaf, leaf), carry)
