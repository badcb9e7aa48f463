"""Mh and Mtbh against JAGS on the marginal likelihood: N = 500, five occasions."""

import common
import jax
import numpy as np

import crjax as cj

# The multinomial is written as a binomial for the number seen and one for their histories.
JAGS = """model {{
  x ~ dunif(sqrt(least - 0.5), sqrt(least + 800.5)); N <- round(x * x)
  w ~ dbeta(0.5, 0.5) T(1e-9, 0.999999999)
  {}
  for (h in 1:(rows + 1)) {{ chance[h] <- w * L[h, 1] + (1 - w) * L[h, 2] }}
  seen ~ dbin(1 - chance[1], N); z ~ dmulti(chance[2:(rows + 1)], seen)
}}"""
MH = """for (k in 1:2) { raw[k] ~ dbeta(0.5, 0.5) T(1e-9, 0.999999999) }
  p <- sort(raw)
  for (h in 1:6) { for (k in 1:2) {
    L[h, k] <- ways[h] * pow(p[k], h - 1) * pow(1 - p[k], 6 - h) } }"""
MTBH = """for (j in 1:5) { for (k in 1:2) { raw[j, k] ~ dbeta(0.5, 0.5) T(1e-9, 0.999999999) }
    p[j, 1:2] <- sort(raw[j, ]) }
  u ~ dunif(0, 1); c <- u * (1 - max(p[2:5, 2]) + min(p[2:5, 1])) - min(p[2:5, 1])
  for (k in 1:2) {
    for (j in 1:5) { cell[1, j, k] <- 1 - p[j, k]; cell[2, j, k] <- p[j, k]
      cell[3, j, k] <- 1 - p[j, k] - c; cell[4, j, k] <- p[j, k] + c }
    for (h in 1:32) { L[h, k] <- cell[state[h, 1], 1, k] * cell[state[h, 2], 2, k] *
      cell[state[h, 3], 3, k] * cell[state[h, 4], 4, k] * cell[state[h, 5], 5, k] } }"""

for kind, text, design, sweeps in [
    (cj.Mh, MH, cj.LogisticDesign(500, -1.385, 0, 0, 1.25, 5), 4000),
    (cj.Mtbh, MTBH, cj.LogisticDesign(500, -1.385, np.arange(-2, 3) / 2, 1, 1.25), 500),
]:
    model = kind(N=cj.PowerLaw(0.5, max_unseen=800))
    data = jax.device_get(
        jax.jit(lambda key, design=design: cj.simulate(key, design, True))(jax.random.key(1))
    )
    seen, patterns = int(data.seen), np.vstack([np.zeros(5), data.patterns]).astype(int)
    if kind is cj.Mh:
        values = {
            "rows": 5,
            "z": np.bincount(patterns[1:].sum(1), data.frequencies)[1:],
            "ways": [1, 5, 10, 10, 5, 1],
        }
        start = {"raw": [0.15, 0.5]}
    else:
        values = {
            "rows": 31,
            "z": data.frequencies,
            "state": 1 + patterns + 2 * (patterns.cumsum(1) > patterns),
        }
        start = {"raw": np.tile([0.2, 0.5], (5, 1))}
    row = cj.fit(model, data).estimates["N"]
    peer = common.jags(
        JAGS.format(text),
        values | {"seen": seen, "least": seen},
        start | {"x": np.sqrt(1.2 * seen), "w": 0.6},
        row,
        chains=20,
        draws=sweeps,
        warmup=300,
    )
    ours = common.ours(model, data, row, draws=1000, warmup=200)
    common.race(model.name, {"crjax": ours, "JAGS": peer}, row)
