"""The two-stage bootstrap with 5,000 replicates, against a loop over `scipy.optimize`."""

import math

import common
import jax
import numpy as np
from scipy import optimize, special

import crjax as cj

RATE, SHARE = 0.3, 50
rng = np.random.default_rng(0)


def loss(x, z):
    q1, q2, unseen = 1 / (1 + math.exp(-x[0])), 1 / (1 + math.exp(-x[1])), math.exp(x[2])
    a, b, c = (q * math.exp(RATE * (q - 1)) for q in (q1, q2, q1 * q2))
    cells = zip((unseen, *z), (c, a - c, b - c, 1 - a - b + c), strict=True)
    return (
        math.lgamma(unseen + 1)
        - math.lgamma(unseen + sum(z) + 1)
        - sum(n * math.log(max(p, 1e-300)) for n, p in cells)
    )


def stage(T, q1, q2):
    sizes = 1 + rng.poisson(RATE, round(T))
    first, second = (rng.random(len(sizes)) > q**sizes for q in (q1, q2))
    z = [int(cell.sum()) for cell in (second & ~first, first & ~second, first & second)]
    if z[2] == 0:
        return None
    start = [*special.logit([q1, q2]), math.log(z[0] * z[1] / z[2] + 0.5)]
    x = optimize.minimize(loss, start, args=(z,), method="L-BFGS-B", bounds=[(-15, 15)] * 3).x
    return sum(z) + math.exp(x[2]), *special.expit(x[:2])


def loop():
    """A fiftieth of the replicates, to be scaled up."""
    return [stage(*fitted) for _ in range(5000 // SHARE) if (fitted := stage(63.5, 0.795, 0.809))]


with jax.enable_x64(True):
    arguments = jax.random.key(0), cj.Shadow(RATE), cj.read("bears")
    run, compile_time = common.compiled(
        lambda key, model, data: cj.estimate(model, data, key=key), *arguments
    )
    ours, theirs = np.median(
        [(common.timed(run, *arguments)[1], SHARE * common.timed(loop)[1]) for _ in range(5)], 0
    )
print(
    f"crjax {1000 * ours:.0f} ms, SciPy {theirs:.1f} s: {theirs / ours:.0f} times; "
    f"compile {compile_time:.1f} s"
)
