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
BETA = "p[j] ~ dbeta(a, b)", "a ~ dexp({0}); b ~ dexp({0})"
NORMAL = "logit(p[j]) <- z[j]; z[j] ~ dnorm(-3.5, 1)", ""


def jags(priors, parts, start, row):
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
        start,
        row,
        chains=40,
        draws=1500,
        warmup=400,
    )


def race(title, model, data, *for_jags):
    row = cj.fit(model, data).estimates["N"]
    ours = common.ours(model, data, row, draws=500, warmup=150)
    common.race(title, {"crjax": ours, "JAGS": jags(*for_jags, row)}, row)


if __name__ == "__main__":
    # JAGS starts a and b in the bulk of the posterior, which its own warm-up would not find.
    for rate, prior, a in [(1e-6, cj.HierBeta(), 3e4), (1e-3, cj.HierBeta(1e-3), 30)]:
        start = {"x": np.log([480]), "a": a, "b": 40 * a}
        priors = BETA[0], BETA[1].format(f"{rate:f}")
        race(f"hierarchical Beta, rate {rate:g}", cj.Mt(prior), SUNFISH, priors, [SUNFISH], start)
    model = cj.Mt(cj.LogitNormal(-3.5, 1))
    race("logit-normal", model, SUNFISH, NORMAL, [SUNFISH], {"x": np.log([420])})
