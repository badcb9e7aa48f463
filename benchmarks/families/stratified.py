"""The stratified sampler against JAGS, with the sunfish and the cotton rats as two strata."""

from closed_hierarchies import BETA, SUNFISH, jags, race

import crjax as cj

STRATA = [SUNFISH, cj.read("cotton-rats")]
model = cj.Stratified(cj.HierBeta(1e-3), by_occasion=True)
race("stratified", model, cj.Strata(STRATA), jags(BETA, STRATA, [480, 85]))
