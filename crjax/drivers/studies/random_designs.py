"""A design whose values are drawn anew for each replicate."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.drivers.common.arguments import check_rules, located, suggestion
from crjax.drivers.common.specs import Kinds, parse_prior, spec
from crjax.drivers.studies.factors import drawn_column
from crjax.inference.designs.simulation import (
    Replicate,
    Simulator,
    design_at,
    for_a_grid,
    replicate_of,
    unless_impossible,
)
from crjax.types.priors import Prior
from crjax.types.pytree import Numbers, Rules, cast, fields_of, is_finite, is_static, static
from crjax.types.status import Error
from crjax.updates.bits import Stream, stream
from crjax.updates.variates import draw_beta, draw_log_gamma, draw_poisson

_COUNTS = ("N", "profiles", "caught", "marked")
_TAIL = 1e-9
"""The design must be possible for all but so much of each tail."""


class Law(Prior):
    """A distribution of `LAWS`, with its two parameters in the order of its text."""

    family: str = static()
    first: Numbers
    second: Numbers

    def rules(self) -> Rules:
        first, second = self.first, self.second
        needs = {
            "uniform": ("LOW at most HIGH", first <= second),
            "log-uniform": ("LOW above 0 and at most HIGH", (first > 0) & (first <= second)),
            "normal": ("SIGMA above 0", second > 0),
            "logit-normal": ("SIGMA above 0", second > 0),
        }
        words, holds = needs.get(self.family, ("numbers above 0", (first > 0) & (second > 0)))
        return {f"{self.family} needs {words}, and finite": holds & is_finite(first + second)}

    def ends(self, is_count: bool) -> np.ndarray:
        """The least and the greatest value that it will draw, along the first axis."""
        from scipy import special

        a, b = np.broadcast_arrays(self.first, self.second)
        tails = np.reshape([_TAIL, 1 - _TAIL], (2, *[1] * a.ndim))
        quantiles = {
            "normal": lambda: a + b * special.ndtri(tails),
            "logit-normal": lambda: special.expit(a + b * special.ndtri(tails)),
            "beta": lambda: special.betaincinv(a, b, tails),
            "gamma": lambda: special.gammaincinv(a, tails) / b,
            "poisson": lambda: np.ceil(special.pdtrik(tails, a)),
        }
        ends = quantiles.get(self.family, lambda: np.stack([a, b]))()
        return ends.round() if is_count else ends

    def draw(self, bits: Stream, is_count: bool) -> Array:
        a, b = jnp.broadcast_arrays(self.first, self.second)
        each = bits.spread(a.shape)
        # Each whole number of a range gets the stretch that rounds to it.
        low, high = a - 0.5 * is_count, b + 0.5 * is_count
        value = {
            "uniform": lambda: low + (high - low) * each.uniform(a.dtype),
            "log-uniform": lambda: low * (high / low) ** each.uniform(a.dtype),
            "normal": lambda: a + b * each.normal(a.dtype),
            "logit-normal": lambda: jax.nn.sigmoid(a + b * each.normal(a.dtype)),
            "beta": lambda: jax.nn.sigmoid(draw_beta(bits, a, b).value),
            "gamma": lambda: jnp.exp(draw_log_gamma(bits, a).value) / b,
            "poisson": lambda: draw_poisson(bits, a).value,
        }[self.family]()
        return value.round() if is_count else value


LAWS: Kinds = {
    "uniform": lambda low, high: Law("uniform", low, high),
    "log-uniform": lambda low, high: Law("log-uniform", low, high),
    "normal": lambda mu, sigma: Law("normal", mu, sigma),
    "logit-normal": lambda mu, sigma: Law("logit-normal", mu, sigma),
    "beta": lambda a, b: Law("beta", a, b),
    "gamma": lambda shape, rate: Law("gamma", shape, rate),
    "poisson": lambda mean: Law("poisson", mean, mean),
}


def is_drawn(key: str, value: object, kind: type[Simulator]) -> bool:
    """Whether a study file gives this key of a design as a distribution."""
    texts = value if isinstance(value, list) else [value]
    return _can_be_drawn(key, kind) and bool(texts) and all(isinstance(x, str) for x in texts)


def _can_be_drawn(key: str, kind: type[Simulator]) -> bool:
    field = fields_of(kind).get(key)
    return field is not None and (key == "N" or not is_static(field))


def law_of(key: str, given: Any) -> Law:
    """From a text, a list of texts, or a prior that has one."""
    if isinstance(given, Law):
        return given
    with located(key):
        text = spec(given) if isinstance(given, Prior) else given
        if not all(isinstance(x, str) for x in (text if isinstance(text, list) else [text])):
            raise Error(f'a distribution is a text such as "uniform:0.1,0.3", not {given!r}')
        law = parse_prior(text, LAWS)
        assert isinstance(law, Law)
        return law


def values_at(laws: Mapping[str, Law], end: int) -> dict[str, Numbers]:
    """The least values, for the end 0, or the greatest."""
    return {key: law.ends(key in _COUNTS)[end].tolist() for key, law in laws.items()}


class RandomDesign(Simulator):
    """A design, some of whose values are drawn anew for each replicate.

    Attributes:
        design: such as `Design`. Its own values of the drawn keys are ignored.
        laws: by key, "uniform:LOW,HIGH", "log-uniform:LOW,HIGH", "normal:MU,SIGMA",
            "logit-normal:MU,SIGMA", "beta:A,B", "gamma:SHAPE,RATE" or "poisson:MEAN". A list of
            them draws a value for each occasion. Numbers of animals are rounded.
    """

    design: Simulator
    laws: dict[str, Any]
    kind = "random"

    def __post_init__(self) -> None:
        if not (isinstance(self.design, Simulator) and isinstance(self.laws, Mapping)):
            raise Error('give a design and a dict, as in RandomDesign(design, {"p": "beta:2,5"})')
        keys = [key for key in vars(self.design) if _can_be_drawn(key, type(self.design))]
        for key in (key for key in self.laws if key not in keys):
            raise Error(f"{key!r} cannot be drawn. {suggestion(key, keys)}")
        laws = vars(self)["laws"] = {key: law_of(key, self.laws[key]) for key in sorted(self.laws)}
        for end, word in enumerate(["least", "greatest"]):
            with located(f"at the {word} values that can be drawn for {' and '.join(laws)}"):
                # The greatest stay, since they decide how many rows the data need.
                vars(self)["design"] = design_at(self.design, values_at(laws, end))
                check_rules(self.design)
        if "N" in laws and _has_static_size(for_a_grid(self.design)):
            raise Error("N cannot be drawn for a design with covariates; list sizes in a grid")

    @property
    def has_counts(self) -> bool:  # type: ignore[override]
        return self.design.has_counts

    @property
    def gives_covariates(self) -> bool:
        return self.design.gives_covariates

    @property
    def gives_histories(self) -> bool:
        return self.design.gives_histories

    @property
    def occasions(self) -> int | None:
        return getattr(self.design, "occasions", None)

    def animals(self) -> int:
        return for_a_grid(self.design).animals()

    def _for_a_grid(self) -> Simulator:
        shared = copy.copy(self)
        vars(shared)["design"] = for_a_grid(self.design)
        return shared

    def replicate(self, key: Array, animals: int = 0) -> Replicate:
        return self._drawn(key, animals, with_parameters=False)

    def _with_parameters(self, key: Array, animals: int) -> Replicate:
        return self._drawn(key, animals, with_parameters=True)

    def _drawn(self, key: Array, animals: int, with_parameters: bool) -> Replicate:
        of_values, of_data = jax.random.split(key)
        laws = enumerate(cast(self.laws, jnp.result_type(float)).items())
        bits = stream(of_values)
        values = {name: law.draw(bits.at(jnp.int32(i)), name in _COUNTS) for i, (name, law) in laws}
        is_static_size = "N" in values and _has_static_size(self.design)
        design = design_at(for_a_grid(self.design) if is_static_size else self.design, values)
        data, truth = replicate_of(design, of_data, animals, with_parameters)
        drawn = {
            drawn_column(name, index): value[index]
            for name, value in values.items()
            for index in np.ndindex(value.shape)
        }
        return Replicate(unless_impossible(data, design), truth | drawn)


def _has_static_size(design: Simulator) -> bool:
    return is_static(fields_of(type(design))["N"])
