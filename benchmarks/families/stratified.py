"""The stratified sampler against JAGS, with the sunfish and the cotton rats as two strata."""

import numpy as np
from closed_hierarchies import SUNFISH, race

import crjax as cj

STRATA = [SUNFISH, cj.read("cotton-rats")]
BY_VARIATION = (
    "p[j] ~ dbeta(a, b) T(1.0E-12, 0.999999)",
    "m ~ dunif(0, 1); c ~ dgamma(2, 4) T(sqrt(14 / 3), ); a <- pow(c, -2); b <- a * (1 - m) / m",
)
model, start = (
    cj.Stratified(cj.HierBeta(), by_occasion=True),
    {"x": np.log([480, 85]), "c": 2.2, "m": 0.2},
)
race("stratified", model, cj.Strata(STRATA), BY_VARIATION, STRATA, start)
