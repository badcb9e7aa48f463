"""Huggins's model: its effects, its estimates and its advice."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crjax.families.huggins import likelihood
from crjax.inference.checks import goodness
from crjax.inference.checks.captures import Captures
from crjax.inference.covariates import horvitz_thompson, offsets, regression
from crjax.inference.covariates.regression import Terms
from crjax.inference.designs.resampled import implied_with_covariates
from crjax.inference.designs.simulation import Simulator
from crjax.inference.models import requirements
from crjax.inference.models.assumptions import assumptions
from crjax.inference.models.capabilities import Capabilities, Values
from crjax.inference.models.effects import Effects
from crjax.inference.models.estimators import Estimator
from crjax.inference.models.model import Timing
from crjax.inference.summary import Settings, Summary, flagged
from crjax.numerics.form import dot
from crjax.numerics.maximiser import Optimum, maximise
from crjax.numerics.unstable import in_small_batches
from crjax.types.data import Data, Histories, histories_of
from crjax.types.pytree import static
from crjax.types.status import Error, Status, first_failure, flag


class _Design(NamedTuple):
    problem: likelihood.Problem
    of_occasions: Terms
    of_animals: Terms
    caught: Array

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """The levels; the slopes, those of the animals first; and any behaviour."""
        times, own, behaviour = self.problem.split(x)
        levels, shared = jnp.split(times, [len(times) - self.of_occasions.count])
        return levels, jnp.concatenate([own, shared]), behaviour

    def on_own_scale(self, x: Array) -> dict[str, Array]:
        levels, slopes, behaviour = self.split(x)
        terms = self.of_animals, self.of_occasions
        intercepts = regression.to_own_scale(levels, slopes, *terms)
        found = {"intercept": intercepts if len(levels) > 1 else intercepts[0]}
        found |= {"behaviour": behaviour[0]} if len(behaviour) else {}
        return found | regression.own_slopes(slopes, *terms)

    def line(self, x: Array) -> Array:
        """Its level is that of the average capture's occasion, which leaves out the empty ones."""
        levels, slopes, _ = self.split(x)
        return jnp.append((self.caught * levels).sum() / self.caught.sum(), slopes)

    def chances(self, x: Array) -> Values:
        """At the centre of the animals' covariates."""
        times, _, behaviour = self.problem.split(x)
        logits = dot(times, self.problem.of_occasions)
        return {"_p": jax.nn.sigmoid(logits), "_again": jax.nn.sigmoid(logits + behaviour.sum())}


class Huggins(Estimator):
    """logit p = intercept + behaviour, once caught, + beta . covariates, for those seen.

    It uses all the covariates that the `Histories` carry, of animals and of occasions.

    Attributes:
        effects: "t" for an intercept on each occasion, "b" for behaviour, both, or "0". An "h", as
            in Huggins's own names, only says that there must be covariates of the animals.
    """

    effects: str = static(default="0")
    name = "huggins"
    requires = requirements.HISTORIES
    uses_covariates = True
    found_by = ("mle",)
    advice = {
        Status.NO_ESTIMATE: "N runs to infinity, or is not identified. No animal was recaptured, "
        "or none of some kind (separation); or with b, the first captures do not decline. Merge "
        "levels, or leave out an effect. `crjax fit` without --model may still give an interval"
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["effects"] = Effects.letters(self.effects)

    @property
    def timing(self) -> Timing:  # type: ignore[override]
        return Effects(time="t" in self.effects, behaviour="b" in self.effects).timing

    @property
    def assumes(self) -> str:  # type: ignore[override]
        return assumptions(self.effects.replace("h", "") + "c")

    @property
    def capabilities(self) -> Capabilities:
        route = self.route()._replace(work=30, notes=_notes, information=_information)
        return Capabilities(point_estimate=route, implied_design=self._implied_design)

    def _design(self, data: Histories) -> _Design:
        patterns, frequencies = data.weighted()
        t = data.occasions
        if t < 2:
            raise Error(f"{self.name} needs at least two occasions")
        if "h" in self.effects and not data.covariates:
            raise Error(f"{self.name} has heterogeneity only through --covariates; or use logistic")
        if "t" in self.effects and data.occasion_covariates:
            raise Error(
                "covariates of the occasions are collinear with t, which gives each occasion an "
                "intercept of its own; leave out one or the other"
            )
        of_occasions = regression.standardised(data.occasion_covariates, jnp.ones_like(patterns[0]))
        of_animals = regression.standardised(data.covariates, frequencies)
        levels = jnp.eye(t) if "t" in self.effects else jnp.ones((1, t))
        design = jnp.concatenate([levels.astype(patterns.dtype), of_occasions.z])
        problem = likelihood.problem_of(data, design, of_animals.z, "b" in self.effects)
        return _Design(problem, of_occasions, of_animals, dot(frequencies, patterns))

    def estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        # A CPU takes data sets a few at a time: they fit its cache, and wait for no slow one.
        return in_small_batches(self._estimate, 4)(histories_of(data, self.name), settings)

    def _estimate(self, data: Histories, settings: Settings) -> Summary:
        design = self._design(data)
        problem, seen = design.problem, design.problem.frequencies.sum()
        valid = design.of_animals.is_valid() & design.of_occasions.is_valid()
        start = self._start(design)
        observed = optimum = maximise(
            partial(likelihood.local, problem), start, jnp.where(valid, seen, 0)
        )
        # Without behaviour the two are the same.
        both_apply = problem.has_behaviour and _information(data) == "expected"
        if both_apply:
            trials = likelihood.expected_trials(problem, optimum.x)
            optimum = optimum.with_information(
                likelihood.local(problem, optimum.x, trials).information
            )

        def sizes(optimum: Optimum) -> Summary:
            odds = partial(likelihood.odds_missed, problem)
            return horvitz_thompson.sizes(
                odds, optimum, problem.frequencies, data.covariates, settings
            )

        summary, extras = sizes(optimum), horvitz_thompson.criteria(optimum, len(start))
        status = first_failure(flag(~valid, Status.INVALID_DATA), summary.status)
        if both_apply:
            extras["sd_by_observed_information"] = sizes(observed).estimates["N"]["sd"]

        coefficients = horvitz_thompson.coefficients(design.on_own_scale, optimum, settings)
        point = design.chances(optimum.x) | {"_line": design.line(optimum.x)}
        captures = offsets.in_classes(_typical(point), point, data)
        flags = {
            "separation": horvitz_thompson.any_separated(coefficients),
            "poor_fit": goodness.rejects(captures, summary.estimates["N"]["estimate"], data),
        }
        estimates = (
            summary.estimates | coefficients | {name: {"estimate": x} for name, x in point.items()}
        )
        estimates |= horvitz_thompson.line(design.line, optimum)
        return flagged(Summary(estimates, status, summary.flags, extras), flags)

    def _start(self, design: _Design) -> Array:
        """A third of the animals are unseen."""
        caught = design.caught if "t" in self.effects else design.caught.mean(keepdims=True)
        size = 1.5 * design.problem.frequencies.sum()
        levels = jnp.log((caught + 0.5) / (size - caught + 0.5))
        return jnp.pad(levels, (0, len(design.problem.hits) - len(levels)))

    def _implied_design(self, point: Values, data: Data) -> Simulator:
        return implied_with_covariates(_typical(point), point, histories_of(data, self.name))


def _typical(point: Values) -> Captures:
    first, again = (jnp.asarray(point[name])[None] for name in ("_p", "_again"))
    return Captures(jnp.ones(1, first.dtype), first, again)


def _information(data: Data) -> str:
    """To expect anything of animals that may be lost would take a model of the losses."""
    return "expected" if vars(data).get("lost") is None else "observed"


def _notes(extras: Mapping[str, str]) -> list[str]:
    if other := extras.get("sd_by_observed_information"):
        return [f"With a behavioural effect the observed information differs: N's SD is {other}."]
    return []
