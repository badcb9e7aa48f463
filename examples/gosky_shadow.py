"""Gosky (2004), chapter 3: the 97,200 fits of section 3.4.2, and Tables 3.2 and 3.4.

An argument sets the data sets for each row of Table 3.2.
"""

import itertools
import sys

import jax
import numpy as np
import pandas as pd

import crjax as cj

jax.config.update("jax_enable_x64", True)
REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
RATES, MISSES = np.arange(6) / 10, (0.1, 0.5, 0.9)
TABLE_3_2 = {
    50: ["82%, 33.3", "81%, 25.4", "80%, 25.9"],
    100: ["87%, 47.4", "80%, 37.7", "80%, 37.4"],
    120: ["97%, 52.3", "92%, 41.5", "93%, 42"],
    150: ["97%, 45.4", "92%, 45.4", "91%, 46.5"],
}


@jax.jit
@jax.vmap
def relative_errors(key, T, q1, q2, true_rate):
    """Only the estimate is used, so the compiler leaves the bootstrap out."""
    design = cj.ShadowDesign(T, [1 - q1, 1 - q2], true_rate, require_recapture=True)
    data, truth = design.replicate(key)
    predict = lambda rate: cj.estimate(cj.Shadow(rate), data).estimates["N"]["estimate"]
    return (jax.vmap(predict)(RATES) - truth["N"]) / T


factors = pd.DataFrame(
    list(itertools.product((25.0, 50, 100), MISSES, MISSES, RATES)) * 100,
    columns=["T", "q1", "q2", "true"],
)
errors = relative_errors(jax.random.split(jax.random.key(1), len(factors)), *factors.to_numpy().T)
fits = factors.join(pd.DataFrame(np.asarray(errors), columns=RATES)).melt(
    factors.columns, var_name="fitted", value_name="error"
)
print(f"(predicted N - N) / T over {fits.error.count():,} fits, by true and fitted rate")
print(fits.pivot_table("error", "true", "fitted").round(3))
print(
    "\nWith the right rate\n",
    fits[fits.true == fits.fitted].pivot_table("error", ["q1", "q2"], "T").round(3),
)
explained = fits.error.corr(fits.fitted.astype(float) - fits.true) ** 2
print(f"\nShare of the variance that fitted - true explains: printed 0.347 | {explained:.3f}")


@jax.jit
def intervals(key, T):
    data_key, bootstrap_key = jax.random.split(key)
    data, truth = cj.ShadowDesign(T, 0.5, 0.3, require_recapture=True).replicate(data_key)
    return truth["N"], cj.estimate(cj.Shadow(0.3), data, key=bootstrap_key).extras


print(f"\nTable 3.2: coverage and length, printed | recomputed from {REPLICATES:,} data sets")
for T, printed in TABLE_3_2.items():
    results = [
        jax.device_get(intervals(key, float(T)))
        for key in jax.random.split(jax.random.key(T), REPLICATES)
    ]
    sizes, ends = (
        np.array([size for size, _ in results]),
        pd.DataFrame([extras for _, extras in results], dtype=float),
    )
    for name, theirs in zip(("marginal", "conditional_1", "conditional_2"), printed, strict=True):
        lower, upper = ends[f"{name}_lower"], ends[f"{name}_upper"]
        print(
            f"T = {T:<4}{name:15}{theirs:10} | "
            f"{np.mean((lower <= sizes) & (sizes <= upper)):.1%}, {(upper - lower).mean():.1f}",
            flush=True,
        )

print("\nTable 3.4, the bears. Printed: 56.64, 65.43, 74.09, 82.52, 90.71, 98.63")
print(cj.sensitivity(cj.Shadow(0), cj.read("bears"), {"shadow_rate": RATES.tolist()}))
