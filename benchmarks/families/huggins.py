"""A study of Huggins's model against VGAM in a loop; and one fit as the animals grow.

VGAM is Debian's r-cran-vgam. It gets the same kind of data, already simulated, and its defaults.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import jax
import numpy as np

import crjax as cj

DATA_SETS, REPLICATES = 30, 8192
PEER = """
suppressMessages(library(VGAM))
sets <- split(read.csv("sets.csv"), read.csv("sets.csv")$set)
one <- function(d) {{
  fit <- vglm(cbind({occasions}) ~ x1 + x2, {family}, data = d)
  c(fit@extra$N.hat, fit@extra$SE.N.hat)
}}
invisible(one(sets[[1]]))
seconds <- system.time(found <- suppressWarnings(sapply(sets, one)))[["elapsed"]]
cat(seconds, found[1, ])
"""
FAMILIES = {
    "0": "posbernoulli.b(drop.b = FALSE ~ 0)",
    "t": "posbernoulli.t()",
    "tb": "posbernoulli.tb()",
}


def design(N, t):
    return cj.LogisticDesign(
        N, np.log(1.5 / t), np.linspace(-0.3, 0.3, t), covariates=["normal", "binary"], slopes=0.5
    )


def simulated(design, count):
    with jax.enable_x64(True):
        simulate = jax.jit(lambda key: cj.simulate(key, design, True))
        return [jax.device_get(simulate(key)) for key in common.keys(0, count)]


def vgam(effects, sets):
    """The seconds for each data set, and its estimates."""
    names = [f"y{j + 1}" for j in range(sets[0].occasions)]
    rows = [
        np.c_[np.full(len(one.patterns), number), one.patterns, one.covariates.values][
            one.frequencies > 0
        ]
        for number, one in enumerate(sets)
    ]
    with tempfile.TemporaryDirectory() as folder:
        header = ",".join(["set", *names, "x1", "x2"])
        np.savetxt(
            Path(folder, "sets.csv"), np.vstack(rows), "%.17g", ",", header=header, comments=""
        )
        script = PEER.format(occasions=", ".join(names), family=FAMILIES[effects])
        Path(folder, "peer.R").write_text(script)
        done = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    seconds, *sizes = map(float, done.stdout.split())
    return seconds / len(sets), np.array(sizes)


def studies():
    for effects, N, t in [
        ("0", 200, 5),
        ("t", 200, 5),
        ("tb", 200, 5),
        ("tb", 60, 5),
        ("tb", 2000, 5),
        ("tb", 200, 12),
    ]:
        model, sets = cj.Huggins(effects), simulated(design(N, t), DATA_SETS)
        study = cj.Study(
            {"design": design(N, t)},
            {"huggins": model},
            min(REPLICATES, REPLICATES * 200 // N // 256 * 256),
        )
        first, second = (common.timed(cj.run_study, study)[1] for _ in range(2))
        peer, sizes = vgam(effects, sets)
        with jax.enable_x64(True):
            stacked = jax.tree.map(lambda *x: np.stack(x), *sets)
            ours = jax.jit(jax.vmap(cj.estimate, (None, 0)))(model, stacked).estimates["N"][
                "estimate"
            ]
        gap = np.nanmedian(abs(np.asarray(ours) / sizes - 1))
        rate = study.replicates / second
        print(
            f"effects {effects}, N = {N}, {t} occasions: crjax {rate:,.0f} data sets a second "
            f"(compile {first - second:.0f} s); VGAM {1 / peer:.1f}; ratio {rate * peer:.0f}; "
            f"the estimates typically differ by {gap:.0e}",
            flush=True,
        )


def one_fit(name, N):
    """In a process of its own, for its peak of memory."""
    model, method = SCALED[name]
    (data,) = simulated(design(N, 5), 1)
    first, second = (common.timed(lambda: cj.fit(model, data, method))[1] for _ in range(2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{name}, {data.seen:,.0f} seen: {second:.2f} s (compile {first - second:.0f} s), "
        f"{peak:.0f} MB"
    )


SCALED = {
    "huggins": (cj.Huggins("tb"), "mle"),
    "truncated-poisson": (cj.TruncatedPoisson(), "mle"),
    "logistic": (cj.Logistic("b"), "importance"),
}

if len(sys.argv) == 3:
    one_fit(sys.argv[1], int(sys.argv[2]))
else:
    # These come first, since a child's peak of memory starts at that of its parent.
    for name in SCALED:
        for N in (1250, 12_500, 125_000):
            subprocess.run([sys.executable, __file__, name, str(N)], check=True)
    if shutil.which("Rscript"):
        studies()
    else:
        print("R is not installed, so VGAM is skipped (Debian: apt install r-cran-vgam)")
