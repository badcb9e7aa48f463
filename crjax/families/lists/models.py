"""The three models of dependent lists: their priors, defaults, limits and advice."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crjax.families.lists import (
    all_pairs,
    decomposable,
    graphs_exact,
    graphs_sampler,
    latent,
    latent_sampler,
    loglinear,
    poisson,
    search,
    summaries,
    terms,
)
from crjax.families.lists.base import BayesianOfLists, ListsState, OfLists, in_each_stratum
from crjax.families.lists.graphs_exact import ENUMERATED
from crjax.families.lists.latent import Patterns
from crjax.families.lists.latent_sampler import Replicas, Target
from crjax.families.lists.table import (
    in_standard_order,
    members,
    names_of,
    parts_of,
    seen_in,
    tables_of,
)
from crjax.families.lists.terms import AUTO, CHAO, SEARCH, Term
from crjax.inference.models.capabilities import Capabilities, Exact, PointEstimate, Sampler, Values
from crjax.inference.models.limits import likelihood_status
from crjax.inference.models.model import Info
from crjax.inference.sizes import size
from crjax.inference.summary import Settings, Summary
from crjax.types.data import Data, Strata, cell_counts
from crjax.types.priors import SizePrior
from crjax.types.pytree import Numbers, Rules, cast, float_dtype, static
from crjax.types.status import Error, Status, first_failure
from crjax.updates.bits import Stream

_INTERVALS = {
    None: ("profile", "log-normal", "wald"),
    SEARCH: ("bootstrap",),
    AUTO: ("log-normal", "wald"),
}


class LogLinear(OfLists):
    """The log of each cell's mean adds up an effect of each list, and the interactions named.

    Attributes:
        terms: such as "a:b,c:d" by the lists' names; each brings those that it contains. "pairs"
            is all pairs; "darroch" and "chao" add heterogeneity. Alone, "bic" searches for the
            terms, and "auto" takes all pairs, each shrunk as far as the overlaps leave it in doubt.
    """

    terms: Any = static(default=())
    name = "loglinear"
    assumes = "those on no list follow the same terms, which no data can test"
    defaults = {"draws": 1000}
    advice = {
        Status.NO_ESTIMATE: "with these terms, too many overlaps or other combinations of lists "
        "are empty to tell how many are on no list. Leave out any interactions, merge lists, or "
        "take the lower limit of --model graphs"
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.terms.split(",") if isinstance(self.terms, str) else self.terms or ()
        vars(self)["terms"] = tuple(filter(None, (str(word).strip() for word in given)))

    @property
    def _rule(self) -> str | None:
        """By which the data choose the terms."""
        return next((one for one in map(str.lower, self.terms) if one in (SEARCH, AUTO)), None)

    @property
    def revisions(self) -> dict[str, int]:  # type: ignore[override]
        return {"mle": 3 if self._rule == AUTO else 2}

    def rules(self) -> Rules:
        is_alone = not self._rule or len(self.terms) == 1
        return {f"{self._rule} takes no other terms beside it": is_alone}

    @property
    def capabilities(self) -> Capabilities:
        intervals = _INTERVALS[self._rule]
        work = 2000 if self._rule == SEARCH else 2
        return self._capabilities(
            point_estimate=PointEstimate(self._estimate, ("mle",), intervals, work)
        )

    @property
    def _drops_weak_dependence(self) -> bool:
        return self._rule == SEARCH

    def _lacks_some_pairs(self, data: Data) -> bool:
        """Terms of heterogeneity have dependence of their own kind."""
        if self._rule:
            return self._rule == SEARCH
        own = self._terms(data)
        cells = {term.cell for term in own}
        has_all_pairs = cells >= set(terms.of_order(2, data.occasions))
        return all(term.is_interaction for term in own) and not has_all_pairs

    def _terms(self, data: Data) -> tuple[Term, ...]:
        names = names_of(data, self.name)
        if self._rule:
            return (search if self._rule == SEARCH else all_pairs).terms_for(len(names))
        return terms.named(self.terms, names)

    def status(self, data: Data) -> Array:
        return likelihood_status(self._is_valid(data), seen_in(data, self.name).sum())

    def _estimate(self, key: Array, data: Data, settings: Settings) -> Summary:
        tables, own = tables_of(data, self.name), self._terms(data)
        settings = cast(settings, tables.dtype)

        def of_stratum(bits: Stream, table: Array) -> tuple[loglinear.Found, Array | None]:
            if self._rule == SEARCH:
                return loglinear.searched(bits, own, table, settings), None
            if self._rule == AUTO:
                return all_pairs.fitted(table, settings)
            return loglinear.fitted(own, table, np.ones(len(own), bool), settings), None

        found, independent = in_each_stratum(of_stratum, key, tables)
        labels = [term.label(names_of(data, self.name)) for term in own]
        summary = loglinear.summary_of(tables, found, labels, settings, isinstance(data, Strata))
        if any(term.name.startswith(CHAO) for term in own):
            summary.flags["lower_bound"] = jnp.asarray(True)
        if independent is not None and data.occasions > 2:
            summary.flags.update(all_pairs.warnings(summary, tables, found.unseen, independent))
        return summary._replace(status=first_failure(self.status(data), summary.status))

    def _own_summaries(self, data: Data, found: Mapping[str, np.ndarray]) -> dict[str, Any]:
        own = summaries.of_terms(self._terms(data), found, names_of(data, self.name), data.seen)
        if self._rule == AUTO:
            own["in_words"] += " and an allowance for the highest interaction"
            own["notes"] = [f"{own['notes'][0]} {all_pairs.SHRUNK}", *own["notes"][1:]]
        return own

    def _cells(self, draw: Values, data: Data) -> np.ndarray:
        beta = np.maximum(np.nan_to_num(draw["_terms"]), -700)
        return np.exp(beta @ np.asarray(poisson.columns(self._terms(data), np.float32)))


class Graphs(BayesianOfLists):
    """The average over all decomposable graphs of the lists (Madigan and York 1997).

    Attributes:
        N: the prior on the size.
        prior_count: in each cell of the table; by default 1 / 2^lists.
    """

    _: dataclasses.KW_ONLY
    prior_count: Numbers = None
    name = "graphs"
    assumes = "those on no list follow the same graph, which no data can test"
    defaults = {"warmup": 1000, "thin": 6}
    revisions = {"exact": 2, "gibbs": 2}
    advice = {
        Status.IMPROPER_POSTERIOR: "the complete graph sets N no limit. Bound N (--n-max), or use "
        "the prior 1/N",
        Status.OUT_OF_RANGE: "the complete graph reaches too far, or the peak is too narrow for "
        "the sums. Bound N (--n-max). Or use --method gibbs",
    }

    def rules(self) -> Rules:
        count = 1 if self.prior_count is None else self.prior_count
        return {
            "prior_count must be one finite number above 0": np.ndim(count) == 0
            and 0 < count < np.inf
        }

    @property
    def capabilities(self) -> Capabilities:
        exact = Exact(self._exact, work=300, suits=_can_be_enumerated)
        return self._capabilities(exact=exact, sampler=Sampler(work=30, flags=_of_edges))

    def _count(self, data: Data) -> Numbers:
        return 2.0**-data.occasions if self.prior_count is None else self.prior_count

    def _priors(self, data: Data) -> tuple[Array, SizePrior]:
        return cast((self._count(data), self.N), float_dtype(data))

    def tail_exponent(self, data: Data) -> Array:
        """That of the complete graph, under which only the prior counts tell against a large N."""
        count, prior = self._priors(data)
        return count * (2**data.occasions - 1) + size.exponent(prior)

    def _exact(self, data: Data) -> graphs_exact.GraphsPosterior:
        table, *_ = tables_of(data, self.name)
        if not _can_be_enumerated(data):
            raise Error(f"graphs are exact for up to {ENUMERATED} lists without strata; use gibbs")
        tail, status = self.sizes(data)["N"], self.status(data)
        return graphs_exact.posterior(table, *self._priors(data), tail, status)

    def init(self, key: Array, data: Data) -> ListsState:
        count, prior = self._priors(data)
        start = partial(graphs_sampler.start, prior_count=count, prior=prior)
        by_stratum = in_each_stratum(start, key, tables_of(data, self.name))
        N = self._sizes(by_stratum.copies.unseen[:, 0], data)["N"]
        return ListsState(N, by_stratum, self.status(data))

    def step(self, key: Array, state: ListsState, data: Data) -> tuple[ListsState, Info]:
        sweep = partial(graphs_sampler.sweep, prior=cast(self.N, state.N.dtype))
        by_stratum = in_each_stratum(sweep, key, state.points, seen_in(data, self.name))
        N = self._sizes(by_stratum.copies.unseen[:, 0], data)["N"]
        return ListsState(N, by_stratum, state.status), Info(state.status)

    def record(self, state: ListsState, data: Data) -> dict[str, Array]:
        edges = jax.vmap(lambda replicas: replicas.edges)(state.points).astype(state.N.dtype)
        return self._sizes(state.points.copies.unseen[:, 0], data) | {"_edges": edges}

    def _own_summaries(self, data: Data, found: Mapping[str, np.ndarray]) -> dict[str, Any]:
        return summaries.of_graphs(found, names_of(data, self.name))

    def _cells(self, draw: Values, data: Data) -> np.ndarray:
        tables = cell_counts(data)
        tables[:, 0] = np.maximum(draw.get("strata", draw["N"]) - tables.sum(1), 0)
        return np.array(list(map(decomposable.means, tables + self._count(data), draw["_edges"])))


def _of_edges(draws: Values) -> dict[str, Array]:
    """Whether the complete graph has real weight in any stratum."""
    is_complete = draws["_edges"].min(2)
    return {"complete_graph": is_complete.mean(0).max() > graphs_exact.COMPLETE_MATTERS}


def _can_be_enumerated(data: Data) -> bool:
    return data.occasions <= ENUMERATED and not isinstance(data, Strata)


class Latent(BayesianOfLists):
    """Classes of people, within each of which the lists are independent (Manrique-Vallier 2016).

    Attributes:
        N: the prior on the size. By default it has no bound.
        classes: the most that there may be. The prior leaves empty those that are not needed.
    """

    _: dataclasses.KW_ONLY
    classes: int = static(default=10)
    name = "latent"
    assumes = "those on no list come from the same classes as the rest, which no data can test"
    defaults = {"warmup": 300}

    def rules(self) -> Rules:
        is_possible = type(self.classes) is int and 2 <= self.classes <= 30
        return {"classes must be a whole number from 2 to 30": is_possible}

    @property
    def capabilities(self) -> Capabilities:
        return self._capabilities(sampler=Sampler(self._suits_float32, work=500))

    def _suits_float32(self, data: Data) -> Array:
        return seen_in(data, self.name).max() <= 8e3

    def tail_exponent(self, data: Data) -> Array:
        """N is large if nearly everyone is in a class whose p is near 1/N on every list."""
        return jnp.asarray(data.occasions + size.exponent(cast(self.N, float_dtype(data))))

    def _patterns(self, data: Data) -> Patterns:
        """In the standard order, those that occur in any stratum; `people` has a row for each."""
        tables = jax.vmap(lambda x: x[in_standard_order(x)[0]])(tables_of(data, self.name))
        rows = sum(len(part.patterns) for part in parts_of(data, self.name))
        # If a batch shares its patterns, sums over them are one matrix product.
        cells = jnp.arange(1, 2**data.occasions)
        if rows < len(cells):
            (cells,) = jnp.nonzero(tables.sum(0), size=rows)
        return Patterns(jnp.asarray(members(data.occasions), tables.dtype)[cells], tables[:, cells])

    def _target(self, patterns: Patterns, people: Array) -> Target:
        return Target(patterns._replace(people=people), cast(self.N, people.dtype))

    def init(self, key: Array, data: Data) -> ListsState:
        patterns = self._patterns(data)

        def start(bits: Stream, people: Array) -> Replicas:
            return latent_sampler.start(bits, self._target(patterns, people), self.classes)

        by_stratum = in_each_stratum(start, key, patterns.people)
        N = self._sizes(by_stratum.copies.unseen[:, 0], data)["N"]
        _, orders = jax.vmap(in_standard_order)(tables_of(data, self.name))
        return ListsState(N, _Classes(by_stratum, patterns, jnp.argsort(orders)), self.status(data))

    def step(self, key: Array, state: ListsState, data: Data) -> tuple[ListsState, Info]:
        by_stratum, patterns, places = state.points

        def sweep(bits: Stream, replicas: Replicas, people: Array) -> Replicas:
            return latent_sampler.sweep(bits, self._target(patterns, people), replicas)

        by_stratum = in_each_stratum(sweep, key, by_stratum, patterns.people)
        N = self._sizes(by_stratum.copies.unseen[:, 0], data)["N"]
        state = ListsState(N, _Classes(by_stratum, patterns, places), state.status)
        return state, Info(state.status, by_stratum.chances[:, 0].mean())

    def adapt(self, state: ListsState) -> ListsState:
        by_stratum = jax.vmap(latent_sampler.adapt)(state.points.by_stratum)
        return state._replace(points=state.points._replace(by_stratum=by_stratum))

    def record(self, state: ListsState, data: Data) -> dict[str, Array]:
        """Chains in different modes may agree on N, but they then differ in the log likelihood."""
        x, value, unseen = jax.tree.map(lambda leaf: leaf[:, 0], state.points.by_stratum.copies)
        return self._sizes(unseen, data) | {
            "log_likelihood": value.log_likelihood.sum(),
            "_sticks": x.sticks,
            "_logits": jax.vmap(lambda p, places: p[places])(x.p, state.points.places),
        }

    def _cells(self, draw: Values, data: Data) -> np.ndarray:
        return np.array(list(map(latent.chances, draw["_sticks"], draw["_logits"])))


class _Classes(NamedTuple):
    by_stratum: Replicas
    patterns: Patterns
    places: Array
    """Where the sampler has each list of the data."""
