"""Gosky (2004), chapter 3: the 97,200 fits of section 3.4.2, and the bears of Table 3.4."""

import itertools

import jax
import numpy as np
import pandas as pd

import crjax as cj

jax.config.update("jax_enable_x64", True)
RATES, MISSES = np.arange(6) / 10, (0.1, 0.5, 0.9)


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

print("\nTable 3.4, the bears. Printed: 56.64, 65.43, 74.09, 82.52, 90.71, 98.63")
print(cj.sensitivity(cj.Shadow(0), cj.read("bears"), {"shadow_rate": RATES.tolist()}))
