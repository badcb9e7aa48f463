"""A log-linear study against R's glm.fit in a loop; and the latent classes against Numba."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import jax
import lists_peer
import numpy as np

import crjax as cj

DATA_SETS, REPLICATES = 2000, 131_072
PEER = """
sets <- as.matrix(read.csv("sets.csv", header = FALSE))
cells <- expand.grid(rep(list(0:1), {lists}))[-1, ]
names(cells) <- letters[1:{lists}]
x <- model.matrix(~ {formula}, cells)
family <- poisson()
one <- function(y) {{
  fit <- glm.fit(x, y, family = family)
  unseen <- exp(fit$coefficients[[1]])
  c(sum(y) + unseen, sqrt(unseen + unseen^2 * chol2inv(fit$R)[1, 1]))
}}
found <- suppressWarnings(apply(sets, 1, one))[1, ]
chances <- c(2000 - mean(rowSums(sets)), colMeans(sets))
seconds <- system.time(for (i in 1:nrow(sets)) one(rmultinom(1, 2000, chances)[-1]))[["elapsed"]]
cat(seconds, found)
"""
UK = Path(__file__).parents[3] / "shared" / "field-data" / "ukdat5.csv"


def glm_fit(terms, sets):
    """The seconds to simulate and fit a data set, with a standard error; and its estimates."""
    formula = {"": ".", "pairs": ".^2"}.get(terms, f". + {terms.replace(',', ' + ')}")
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "sets.csv"), sets.frequencies, "%d", ",")
        Path(folder, "peer.R").write_text(PEER.format(lists=sets.occasions, formula=formula))
        done = subprocess.run(["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    seconds, *sizes = map(float, done.stdout.split())
    return seconds / DATA_SETS, np.array(sizes)


def log_linear(lists, terms):
    design = cj.ListsDesign(2000, np.linspace(0.1, 0.25, lists), 0.2)
    model = cj.LogLinear(terms)
    with jax.enable_x64(True):
        simulate = jax.vmap(lambda key: cj.simulate(key, design, True))
        sets = jax.device_get(jax.jit(simulate)(common.keys(0, DATA_SETS)))
        ours = jax.jit(jax.vmap(cj.estimate, (None, 0)))(model, sets).estimates["N"]["estimate"]
    peer, sizes = glm_fit(terms, sets)
    gap = np.nanmedian(abs(np.asarray(ours) / sizes - 1))
    print(f"{lists} lists, terms {terms!r}: R {1 / peer:,.0f} a second; differs by {gap:.0e}")
    for interval in ("profile", "log-normal"):
        analysis = cj.Analysis(model, interval=interval)
        study = cj.Study({"design": design}, {"a": analysis}, REPLICATES // (lists - 2))
        first, second = (common.timed(cj.run_study, study)[1] for _ in range(2))
        rate = study.replicates / second
        print(
            f"  crjax, {interval}: {rate:,.0f} a second (compile {first - second:.0f} s); "
            f"ratio {rate * peer:.0f}",
            flush=True,
        )


def latent():
    """The peer has LCMCR's warm-up. Within a chain, its modes go unnoticed, which flatters it."""
    table = np.loadtxt(UK, int, delimiter=",", skiprows=1)
    on, people = table[:, :-1].copy(), table[:, -1].copy()
    model, data = common.float32((cj.Latent(), cj.Histories(on, people)))
    row = cj.fit(model, data).estimates["N"]
    chains = jax.vmap(lambda key: cj.sample(key, model, data, 2500, 300).draws["N"])
    run, compile_time = common.compiled(chains, common.keys(0, 64))
    _, peer_compile = common.timed(lists_peer.chain, np.random.default_rng(), on, people, 10, 0, 1)

    def of_peer(seed):
        rng = np.random.default_rng(seed)
        each = [lists_peer.chain(rng, on, people, 10, 100_000, 500_000) for _ in range(8)]
        return np.array(each)[:, ::20]

    within, ess_of_each = {}, jax.jit(jax.vmap(lambda chain: cj.diagnose(chain).ess))

    def sampler(name, draw):
        def watched(seed):
            sizes, seconds = common.timed(draw, seed)
            with jax.enable_x64(True):
                each = ess_of_each(np.asarray(sizes, float)[:, None])
            print(f"{name}, round {seed}: {seconds:.0f} s", file=sys.stderr, flush=True)
            within.setdefault(name, []).append(np.sum(each) / seconds)
            return common.watched(np.asarray(sizes, float).T, common.ends_of(row)), seconds

        return watched

    samplers = {
        "crjax": (sampler("crjax", lambda seed: run(common.keys(seed, 64))), compile_time),
        "Numba": (sampler("Numba", of_peer), peer_compile),
    }
    common.race("latent, five UK lists", samplers, row)
    ours, theirs = (np.mean(within[name]) for name in samplers)
    print(f"Within chains: {ours:,.0f} and {theirs:,.0f} a second; ratio {ours / theirs:.0f}")


if "latent" not in sys.argv:
    if shutil.which("Rscript"):
        for case in [(3, "a:b"), (4, ""), (4, "a:b,c:d"), (4, "pairs"), (6, "pairs")]:
            log_linear(*case)
    else:
        print("R is not installed, so glm.fit is skipped (Debian: apt install r-base-core)")
if "loglinear" not in sys.argv:
    if UK.exists():
        latent()
    else:
        print("The UK lists are not beside the checkout, so the latent classes are skipped")
