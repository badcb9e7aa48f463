"""births-Mt against JAGS, by both routes, and how the time grows with N and the occasions."""

import common
import jax
import numpy as np

import crjax as cj

MODEL, DATA = (
    cj.BirthsMt(cj.Beta(0.5, 0.5), cj.Flat(max=1850)),
    cj.Counts([60, 68, 74, 80, 84], [0, 12, 26, 40, 56]),
)
JAGS = """model {
  for (j in 1:5) { x[j] ~ dunif(0, 1850); N[j] <- round(x[j]); p[j] ~ dbeta(0.5, 0.5)
    new[j] ~ dbin(p[j], N[j] - marked[j]); again[j] ~ dbin(p[j], marked[j]) }
  for (j in 1:4) { ordered[j] ~ dinterval(N[j + 1] - N[j], -0.5) }
  last <- N[5]
}"""
values = {
    "new": DATA.new,
    "again": DATA.recaptured,
    "marked": np.cumsum(DATA.new) - DATA.new,
    "ordered": [1] * 4,
}
row = cj.fit(MODEL, DATA).estimates["N[5]"]
peer = common.jags(JAGS, values, {"x": [300, 400, 500, 600, 700]}, row, "last", draws=2500)
ours = common.ours(MODEL, DATA, row, lambda draws: draws["N"][:, -1], draws=1500)
common.race("births-Mt, N[5]", {"crjax": ours, "JAGS": peer}, row)


def study_rate(model, sizes, replicates, p=0.2):
    run = lambda count: cj.run_study(
        cj.Study({"d": cj.BirthsDesign(sizes, p)}, {"a": model}, count), progress=False
    )
    compile_time = common.timed(run, replicates)[1]
    seconds = min(common.timed(run, replicates)[1] for _ in range(2))
    return replicates / seconds, compile_time - seconds


theirs = 50 / peer[0](1)[1] if peer else np.nan
print(f"\nJAGS at 2,500 iterations: {theirs:.1f} data sets/s")
SIZES = np.array([300, 400, 500, 600, 700])
UNEVEN = [0.5, 0.05, 0.4, 0.05, 0.3]
for title, *case in [
    ("births-Mt, N up to 1,850", MODEL, SIZES, 8192),
    ("births-Mt, N up to 5,000", MODEL.replace(N=cj.Flat(max=5000)), SIZES, 8192),
    ("births-Mt, no bound", MODEL.replace(N=cj.Flat()), SIZES, 8192),
    ("births-Mt, no bound, ten times N", MODEL.replace(N=cj.Flat()), 10 * SIZES, 4096),
    ("births-Mt, no bound, 1,000 times N", MODEL.replace(N=cj.Flat()), 1000 * SIZES, 1024),
    ("births-Mt, default priors", cj.BirthsMt(), SIZES, 1024),
    ("births-M0, default priors", cj.BirthsM0(), SIZES, 256),
    ("births-Mb, N up to 1,850", cj.BirthsMb(MODEL.p, MODEL.N), SIZES, 1024),
    ("the same, p far from constant", cj.BirthsMb(MODEL.p, MODEL.N), SIZES, 256, UNEVEN),
]:
    rate, compile_time = study_rate(*case)
    print(
        f"Exact {title}: {rate:,.0f} data sets/s, "
        f"{rate / theirs:,.1f} times JAGS on births-Mt; compile {compile_time:.0f} s"
    )

print("\nTime for one data set, relative to the first line")
model, shapes = cj.BirthsMt(cj.Beta(2, 2)), [(1, 5), (10, 5), (1, 50)]
with jax.enable_x64(True):
    routes = [
        jax.jit(lambda data: cj.exact(model, data).mean),
        jax.jit(lambda data: cj.sample(jax.random.key(0), model, data, 2000, 0).draws["N"]),
    ]
    designs = [cj.BirthsDesign(np.round(np.linspace(300, 700, s) * k), 0.2) for k, s in shapes]
    sets = [jax.jit(cj.simulate)(jax.random.key(0), design) for design in designs]
    rounds = [[[common.timed(run, data)[1] for run in routes] for data in sets] for _ in range(9)]
times = np.min(rounds, 0)
for (scale, occasions), (exact, gibbs) in zip(shapes, times / times[0], strict=True):
    print(f"N times {scale}, {occasions} occasions: exact {exact:.1f}, gibbs {gibbs:.1f}")
