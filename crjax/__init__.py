"""Population size from capture-recapture data, with batched samplers in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crjax.exports import *


def __getattr__(name: str) -> Any:
    """JAX is imported when a name is first used, so that `crjax --help` need not wait for it."""
    if name == "__all__" or not name.startswith("_"):
        exports = importlib.import_module("crjax.exports")
        globals().update({one: getattr(exports, one) for one in ["__all__", *exports.__all__]})
        if name in globals():
            return globals()[name]
    raise AttributeError(f"module 'crjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
