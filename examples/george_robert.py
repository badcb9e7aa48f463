"""George and Robert (1991), Tables 2 and 3: the sunfish under Mt."""

import numpy as np

import crjax as cj

TABLE_2 = {
    (0, 1): "446.1 (81.4), 319 to 636",
    (2, 100): "506.9 (70.5), 389 to 664",
    (3, 100): "418.8 (51.2), 332 to 532",
    (10, 500): "547.4 (54.9), 450 to 665",
    (15, 500): "408.9 (35.8), 345 to 485",
    (20, 1000): "556.0 (49.7), 466 to 661",
    (30, 1000): "406.8 (32.3), 348 to 475",
    (5.83, 233.5): "463.2 (50.25), 376 to 572",
}


def line(values):
    return "{mean:.1f} ({sd:.1f}), {lower:.4g} to {upper:.4g}".format(**values)


# The paper lists 138 different fish, but computed with 137.
sunfish, last = cj.read("sunfish"), np.eye(14)[-1]
data = cj.Counts(sunfish.new - last, sunfish.recaptured + last)

print("Table 2: mean (SD) and 95% interval of N; printed | recomputed")
fits = cj.sensitivity(cj.Mt(), data, {"p": [cj.Beta(*shapes) for shapes in TABLE_2]}).fits
for (label, fit), printed in zip(fits.items(), TABLE_2.values(), strict=True):
    print(f"{label:22}{printed} | {line(fit.estimates['N'])}")

print(
    "\nTable 3. Its flat prior on (a, b) gives no proper posterior, so "
    "exp(-rate (a + b)) stands in."
)
print(
    "printed      N 464.0 (89.4), 329 to 679;  a 5.83 (3.7), 1.77 to 16.42;  b "
    "233.5 (157), 59.9 to 673.8"
)
for rate in (1e-2, 1e-3, 1e-4):
    estimates = cj.fit(cj.Mt(cj.HierBeta(rate)), data, draws=20_000).estimates
    print(f"rate {rate:<8g}" + ";  ".join(f"{name} {line(estimates[name])}" for name in "Nab"))
