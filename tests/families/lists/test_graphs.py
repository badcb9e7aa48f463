"""The average over graphs against sums over every N, and against dga."""

import itertools

import jax
import numpy as np
import pytest
from checks import assert_means, assert_samples, chain_means
from overlaps import SPINA_BIFIDA, codes, field, interval, members, of_cells, peers, reordered
from scipy import special

import crjax as cj
from crjax.families.lists.decomposable import every_graph

SMALL = of_cells([30, 22, 14, 25, 6, 5, 4, 18, 3, 4, 1, 9, 2, 0, 3])


def eliminated(edges, lists):
    """Each list with its neighbours, if they can be taken off while those are all joined."""
    left, found = set(range(lists)), []
    while left:
        near = {j: [i for i in sorted(left) if (min(i, j), max(i, j)) in edges] for j in left}
        simple = [j for j in left if set(itertools.combinations(near[j], 2)) <= set(edges)]
        if not simple:
            return None
        found.append((simple[0], near[simple[0]]))
        left.remove(simple[0])
    return found


def by_summing(data, count, delta, most):
    """The sizes, each graph's edges, and the posterior of each graph and size."""
    lists, unseen = data.occasions, np.arange(most + 1)
    sizes, on = data.seen + unseen, members(lists)
    tables = np.c_[unseen, np.tile(data.frequencies, (len(unseen), 1))]

    def margin(of):
        cells = on[:, of] @ 2 ** np.arange(len(of))
        prior, counts = count * np.bincount(cells), tables @ np.eye(2 ** len(of))[cells]
        whole = special.gammaln(prior.sum()) - special.gammaln(prior.sum() + sizes)
        return whole + (special.gammaln(prior + counts) - special.gammaln(prior)).sum(1)

    pairs = list(itertools.combinations(range(lists), 2))
    graphs, logs = [], []
    for flags in itertools.product([0, 1], repeat=len(pairs)):
        if order := eliminated(list(itertools.compress(pairs, flags)), lists):
            graphs.append(flags)
            logs.append(sum(margin([j, *near]) - margin(near) for j, near in order))
    logs += special.gammaln(sizes + 1) - special.gammaln(unseen + 1) - delta * np.log(sizes)
    return sizes, np.array(graphs), special.softmax(logs)


@pytest.mark.quick
def test_the_number_of_decomposable_graphs():
    assert [len(every_graph(lists)[0]) for lists in (2, 3, 4, 5)] == [2, 8, 61, 822]


def test_the_exact_posterior_and_its_components_match_the_sums():
    sizes, graphs, joint = by_summing(SMALL, 0.5, 0.5, 3000)
    model = cj.Graphs(cj.PowerLaw(0.5, max_unseen=3000), prior_count=0.5)
    fit = cj.fit(model, SMALL, draws=25_000)
    found, cdf = fit.to_dict(), joint.sum(0).cumsum()
    assert interval(fit) == sizes[np.searchsorted(cdf, [0.5, 0.025, 0.975])].tolist()
    assert fit.estimates["N"]["mean"] == pytest.approx(joint.sum(0) @ sizes, rel=1e-6)
    weights = [one["weight"] for one in found["components"]]
    assert weights == pytest.approx(sorted(joint.sum(1), reverse=True), rel=1e-4)
    assert found["complete_graph_weight"] == pytest.approx(joint[-1].sum(), rel=1e-4)
    assert_means(fit.draws["_edges"].reshape(-1, 6), joint.sum(1) @ graphs)
    assert interval(cj.fit(model, reordered(SMALL, [3, 0, 2, 1]), draws=25_000)) == interval(fit)


def test_the_sampler_matches_the_sums():
    sizes, graphs, joint = by_summing(SMALL, 0.5, 0.5, 3000)
    model = cj.Graphs(cj.PowerLaw(0.5, max_unseen=3000), prior_count=0.5)
    assert_samples(model, SMALL, sizes, joint.sum(0))
    edges = chain_means(
        model, SMALL, jax.tree_util.Partial(lambda draw: draw["_edges"][0]), draws=500
    )
    assert_means(edges, joint.sum(1) @ graphs)


@pytest.mark.parametrize("name", ["spina_bifida", "HIV"])
def test_it_matches_dga(name):
    expected = peers("graphs")[name]
    data = field("HIV.csv") if name == "HIV" else SPINA_BIFIDA
    fit = cj.fit(cj.Graphs(cj.PowerLaw(1, max_unseen=expected["Nmissing"][1])), data)
    # Above a few thousand, a stretch between grid points holds several sizes.
    assert interval(fit) == pytest.approx([expected["median"], *expected["interval_95"]], rel=1e-4)
    weights = [one["weight"] for one in fit.to_dict()["components"][:3]]
    assert weights == pytest.approx([one["probability"] for one in expected["top"]], rel=1e-4)


def test_with_a_prior_count_of_1_the_complete_graph_takes_over():
    fit = cj.fit(cj.Graphs(prior_count=1), field("HIV.csv"))
    assert "complete_graph" in codes(fit) and fit.estimates["N"]["estimate"] < 2500
    assert fit.to_dict()["complete_graph_weight"] > 0.9


@pytest.mark.thorough
def test_strata_are_sampled_and_the_order_of_the_lists_changes_nothing():
    def fit(order):
        return cj.fit(cj.Graphs(), cj.Strata([reordered(SPINA_BIFIDA, order)] * 2), draws=1000)

    usual, other = fit([0, 1, 2]), fit([1, 2, 0])
    assert usual.method == "gibbs" and interval(other) == interval(usual)
    for name in ("N[1]", "N[2]"):
        below = (usual.draws["strata"][..., int(name[2]) - 1] <= 731).reshape(40, -1).mean(1)
        assert_means(below, cj.fit(cj.Graphs(), SPINA_BIFIDA).distribution().cdf(731))


def test_a_narrow_peak_among_large_counts():
    data = SPINA_BIFIDA.replace(frequencies=1000 * SPINA_BIFIDA.frequencies)
    sizes, _, joint = by_summing(data, 1 / 8, 1, 200_000)
    expected = sizes[np.searchsorted(joint.sum(0).cumsum(), [0.5, 0.025, 0.975])]
    # 4 is 0.5% of the posterior SD.
    assert interval(cj.fit(cj.Graphs(cj.PowerLaw(1, max_unseen=200_000)), data)) == pytest.approx(
        expected, abs=4
    )
    assert interval(cj.fit(cj.Graphs(), data)) == pytest.approx([758_319, 756_712, 759_915], abs=4)
