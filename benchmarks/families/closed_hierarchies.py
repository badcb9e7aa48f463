"""The hierarchical and logit-normal samplers against JAGS, on the sunfish."""

import common
import numpy as np

import crjax as cj

SUNFISH = cj.read("sunfish")
MODEL = """model {{
  for (s in 1:length(seen)) {{ x[s] ~ dunif(log(seen[s] - 0.5), 20); size[s] <- round(exp(x[s])) }}
  N <- sum(size)
  for (j in 1:length(new)) {{
    new[j] ~ dbin(p[j], size[stratum[j]] - marked[j]); again[j] ~ dbin(p[j], marked[j])
    {}
  }}
  {}
}}"""
BETA = "p[j] ~ dbeta(a, b)", "a ~ dexp(0.001); b ~ dexp(0.001)"
NORMAL = "logit(p[j]) <- z[j]; z[j] ~ dnorm(-3.5, 1)", ""


def jags(priors, parts, start):
    columns = [
        (part.new, part.recaptured, np.cumsum(part.new) - part.new, np.full(part.occasions, s + 1))
        for s, part in enumerate(parts)
    ]
    values = dict(
        zip(("new", "again", "marked", "stratum"), np.hstack(columns).astype(int), strict=True)
    )
    seen = np.array([part.seen for part in parts], int)
    return common.jags(
        MODEL.format(*priors),
        values | {"seen": seen},
        {"x": np.log(start)},
        chains=40,
        draws=1500,
        warmup=400,
    )


def race(title, model, data, peer):
    ours = common.ours(model, data, draws=1200, warmup=150)
    common.race(title, {"crjax": ours, "JAGS": peer}, cj.fit(model, data).estimates["N"]["sd"] ** 2)


if __name__ == "__main__":
    race("hierarchical Beta", cj.Mt(cj.HierBeta(1e-3)), SUNFISH, jags(BETA, [SUNFISH], [480]))
    race("logit-normal", cj.Mt(cj.LogitNormal(-3.5, 1)), SUNFISH, jags(NORMAL, [SUNFISH], [420]))
