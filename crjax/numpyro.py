"""crjax inside NumPyro. It is a module of its own because it loads NumPyro."""

from crjax.edges.numpyro import Kernel, captures, captures_given_size, draw_size, size_update

__all__ = ["Kernel", "captures", "captures_given_size", "draw_size", "size_update"]
