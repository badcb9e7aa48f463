"""What crjax takes from outside JAX's promise of compatibility, and what it does without it."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from crjax.numerics.form import FORM, by_form, in_form

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])


def with_vmap_rule(function: Function, rule: Callable[..., tuple[Any, Any]]) -> Function:
    """`function`, batched by `rule(size, batched, *inputs) -> (outputs, batched)`.

    A rule only saves time. Without `jax.custom_batching`, plain `vmap` gives the same values.
    """

    def call(*inputs: Any) -> Any:
        form = FORM.value

        # JAX traces the rule when `vmap` comes, by which time the form has been left.
        def in_same_form(*arguments: Any) -> tuple[Any, Any]:
            with in_form(form):
                return rule(*arguments)

        try:
            wrapped: Any = jax.custom_batching.custom_vmap(function)
            wrapped.def_vmap(in_same_form)
        except AttributeError:
            return function(*inputs)
        return wrapped(*inputs)

    return cast(Function, call)


def in_small_batches(function: Function, size: int = 2) -> Function:
    """`function`, which on a CPU `vmap` turns into a loop over a few lanes at a time.

    It is for work with so many lanes of its own that more would only overflow the cache.
    """

    def looped(count: int, batched: Any, *inputs: Any) -> tuple[Any, Any]:
        def for_all(leaf: jax.Array, is_batched: bool) -> jax.Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)))

        rows = jax.tree.map(for_all, inputs, tuple(batched))
        lanes = size if count % size == 0 else None
        outputs = lax.map(lambda row: function(*row), rows, batch_size=lanes)
        return outputs, jax.tree.map(lambda _: True, outputs)

    def call(*inputs: Any) -> Any:
        return by_form(lambda: with_vmap_rule(function, looped)(*inputs), lambda: function(*inputs))

    return cast(Function, call)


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


def serialised(program: jax.stages.Compiled) -> object:
    """A compiled program, ready to pickle. Without this, commands only compile each time."""
    from jax.experimental import serialize_executable

    return serialize_executable.serialize(program)


def deserialised(parts: Any, device: jax.Device) -> jax.stages.Compiled:
    from jax.experimental import serialize_executable

    code, inputs, outputs = parts
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=device.client, execution_devices=[device]
    )
