"""Whole exact studies (simulate, fit, score) against a Numba loop, and away from its design.

With a file name, it also draws the cost against N and against the occasions.
"""

import statistics
import subprocess
import sys

import common
import numba
import numpy as np
from tabulate import tabulate

import crjax as cj

T, A, B = 6, 2.0, 5.0
HEADLINE = cj.Design(100, [0.18] * T, 0.36), cj.Mtb(cj.Beta(A, B))
SIZES = [100, 300, 1000, 10**4, 10**5, 10**6]
OTHERS = {
    **{f"Mt, N = {N:,}": (cj.Design(N, [0.18] * T), cj.Mt()) for N in SIZES},
    "Mt, N = 60, p = 0.1": (cj.Design(60, [0.1] * T), cj.Mt()),
    "Mt, N = 140, 4 occasions": (cj.Design(140, [0.18] * 4), cj.Mt()),
    "Mt, N = 140, 12 occasions": (cj.Design(140, [0.06] * 12), cj.Mt()),
    "Mt, N = 140, 24 occasions": (cj.Design(140, [0.03] * 24), cj.Mt()),
    "Mtb, N = 100": (HEADLINE[0], cj.Mtb()),
    "Mtb, N = 1,000,000": (HEADLINE[0].replace(N=10**6), cj.Mtb()),
    "Mb, N = 100": (HEADLINE[0], cj.Mb()),
    "M0, N = 100": (cj.Design(100, [0.18] * T), cj.M0()),
}


@numba.njit(fastmath=True, error_model="numpy")
def walking_study(rng, size, p, replicates):
    """Walks up the ratios pmf(N + 1) / pmf(N) until the tail is spent. It draws no recaptures."""
    tops, bottoms, ratios, cdf = np.empty(T), np.empty(T), np.empty(64), np.empty(4096)
    covered = error = spread = 0.0
    for _ in range(replicates):
        seen = 0
        for j in range(T):
            bottoms[j] = A + B - seen
            seen += rng.binomial(size - seen, p)
            tops[j] = B - seen
        weight, total, first, second, terms = 1e-100, 0.0, 0.0, 0.0, 0
        while terms < len(cdf):
            for k in range(64):
                N = float(seen + terms + k)
                top, bottom = N, N + 1 - seen
                for j in range(T):
                    top, bottom = top * (N + tops[j]), bottom * (N + bottoms[j])
                ratios[k] = top / bottom
            for ratio in ratios:
                total, first, second = (
                    total + weight,
                    first + weight * terms,
                    second + weight * terms**2,
                )
                cdf[terms], weight, terms = total, weight * ratio, terms + 1
            if weight * float(seen + terms) ** 3 < 1e-6 * (second - first * first / total):
                break
        lower = seen + np.searchsorted(cdf[:terms], 0.025 * total)
        upper = seen + np.searchsorted(cdf[:terms], 0.975 * total)
        covered += lower <= size <= upper
        error += seen + np.searchsorted(cdf[:terms], 0.5 * total) - size
        spread += np.sqrt(second / total - (first / total) ** 2)
    return covered / replicates, error / replicates, spread / replicates


def study(designs, model, replicates):
    return cj.run_study(cj.Study(designs, {"a": model}, replicates), progress=False).rows


def microseconds(design, model, replicates=2**17):
    return common.timed(study, {"d": design}, model, replicates)[1] / replicates * 1e6


def peer(replicates=2**17):
    rng = np.random.Generator(np.random.SFC64(0))
    return common.timed(walking_study, rng, 100, 0.18, replicates)[1] / replicates * 1e6


def grid_against_import():
    """It compiles on every core, as a user's study does."""
    grid = {
        f"{N} {p}": cj.Design(N, [p] * T, 0.36)
        for N in range(60, 160, 10)
        for p in np.linspace(0.15, 0.3, 10)
    }
    import_jax = lambda: common.timed(subprocess.call, [sys.executable, "-c", "import jax"])[1]
    before = import_jax()
    first, again = (common.timed(study, grid, HEADLINE[1], 256)[1] for _ in range(2))
    base = (before + import_jax()) / 2
    print(f"100 designs compile in {(first - again) / base:.1f} times import jax ({base:.1f} s)")


def draw(relative, path):
    from matplotlib.figure import Figure

    sizes = {N: relative[f"Mt, N = {N:,}"] for N in SIZES}
    lengths = {t: relative[f"Mt, N = 140, {t} occasions"] for t in (4, 12, 24)}
    figure = Figure((7, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, points in [(left, sizes), (right, lengths)]:
        axes.plot(list(points), list(points.values()), "o-")
        axes.spines[["top", "right"]].set_visible(False)
    left.set(xscale="log", xlabel="N, on 6 occasions", ylabel="cost, where Mtb's is 1", ylim=0)
    right.set(xlabel="occasions, with N = 140", xticks=list(lengths))
    left.set_ylim(0, 1.1 * max(*sizes.values(), *lengths.values()))
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    if sys.argv[1:] == ["--all-cores"]:
        sys.exit(grid_against_import())
    subprocess.run([sys.executable, __file__, "--all-cores"], check=True)
    microseconds(*HEADLINE), peer(1)
    rounds = [(microseconds(*HEADLINE), peer()) for _ in range(5)]
    ours, theirs = (statistics.median(times) for times in zip(*rounds, strict=True))
    print(f"Microseconds a data set: {ours:.1f}, Numba {theirs:.1f}: {theirs / ours:.2f} times")
    relative = {}
    for name, case in OTHERS.items():
        microseconds(*case)
        ratios = (microseconds(*case) / microseconds(*HEADLINE) for _ in range(common.ROUNDS))
        relative[name] = statistics.median(ratios)
    print(tabulate(relative.items(), ["design, default priors", "cost over that"], floatfmt=".1f"))
    if sys.argv[1:]:
        draw(relative, sys.argv[1])
