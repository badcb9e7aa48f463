"""Compile every sampler and kind of study for an H100, and fail if one has become dearer.

Nothing runs, so this gives no speed. Words select the cases that contain them. After a change that
is worth its cost, `--record` rewrites recorded.json.
"""

import json
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import compiler  # isort: skip

import cases
import jax
import numpy as np
from tabulate import tabulate

import crjax as cj
from crjax.drivers.common import compiling, devices
from crjax.drivers.common.analysis import IN_A_STUDY
from crjax.drivers.studies import chunks, pools
from crjax.drivers.studies.jobs import Job
from crjax.inference.pool import drawing, particles, weighing
from crjax.numerics.form import in_form

RECORDED = Path(__file__).with_name("recorded.json")
MOST_KERNELS = {
    "Mtb": 12,
    "Mt": 12,
    "Mt, hierarchical Beta": 80,
    "births-Mt": 60,
    "closed, exact": 300,
}
ALLOWED_RISE = {"kernels": 1.05, "waits": 1, "bytes a lane": 1.1, "float64 kernels": 1}
LANES, DRAWS, WARMUP = 65_536, 137, 100
GIB = 2**30
POOL_STEPS = ("pool, a round of draws", "pool, the product", "pool, the answers")


def sweep(name, lengthened=False):
    """As a user would compile it, under their own `jit`; each chain has its own data in float32."""
    model, data = cases.samplers()[name]
    model, data = jax.tree.map(np.float32, (model, cases.longer(data) if lengthened else data))
    each = jax.tree.map(lambda x: jax.ShapeDtypeStruct((LANES, *x.shape), x.dtype), data)

    def chain(key, model, data, state):
        return cj.sample(key, model, data, DRAWS, WARMUP, state=state).draws

    # Studies switch on x64, under which a stray constant could widen a sweep.
    with jax.enable_x64(True):
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), LANES))
        states = jax.eval_shape(jax.vmap(model.init), keys, each)
        built = compiler.compile_for_gpu(
            jax.vmap(chain, (0, None, 0, 0)), keys, model, each, states
        )
    cost = compiler.Program(built).cost_of_a_pass(DRAWS + WARMUP)
    return counts(cost, LANES) | {"float64 kernels": cost.in_float64}


def counts(cost, lanes):
    return {"kernels": cost.kernels, "waits": cost.waits, "bytes a lane": cost.moved // lanes}


class Card:
    """A GPU with 30 GiB, on which a program is compiled and noted, but not run."""

    platform = "gpu"

    def __init__(self):
        self.steps, self.estimate = [], None

    def memory_stats(self):
        return {"bytes_limit": 30 * GIB}

    def build(self, signature):
        built = compiler.finished(compiling.lowered(signature, compiler.on_the_card()))

        def run(*leaves):
            self.steps.append((signature, built))
            # Every status says that the next way is needed, so that all are compiled.
            value = lambda out: cj.Status.LOOP_LIMIT if out.dtype == np.int32 else 0
            filled = lambda out: np.broadcast_to(np.array(value(out), out.dtype), out.shape)
            return jax.tree.map(filled, built.out_info)

        run.memory_analysis = built.memory_analysis
        return run

    def run_batch(self, batch, **options):
        """The last batch that was tried is the one that fitted."""
        self.steps, self.lanes = [], batch.size
        try:
            return RUN_BATCH(batch, **options)
        except devices.OutOfMemory as problem:
            needed = problem.factor * compiling.USABLE_SHARE * 30 * GIB
            self.estimate = needed * problem.fewer(batch.room) / batch.room
            raise


RUN_BATCH = chunks._run_batch


def study(name):
    """One batch of the real driver."""
    (design, _), analysis, card = cases.STUDIES[name], cases.analysis_of(name), Card()
    settings = analysis.settings(IN_A_STUDY)
    precision = {"a": "float32" if settings.sweeps or name in cases.IN_FLOAT32 else "float64"}
    job = Job(name, design, {"a": analysis}, 0, precision, "gpu")
    work = lambda batch: card.run_batch(batch, animals=job.most_animals, labels=["a"], keep=False)
    with (
        mock.patch.object(devices, "_local", lambda backend: [card]),
        mock.patch.object(compiling, "build", card.build),
        devices.on_a_free_device("gpu"),
    ):
        size = job.chunk_size(card)
        next(chunks._in_batches(work, job, job.most_animals, range(size, 2 * size), card))

    peak = max(compiling.working_bytes(built) for _, built in card.steps)
    tried_first = any(dict(step.static).get("shortcut") is not None for step, _ in card.steps)
    usual, rare = compiler.Cost(), compiler.Cost()
    for step, built in card.steps:
        cost = compiler.Program(built).cost()
        if tried_first and dict(step.static).get("shortcut", 0) is None:
            rare = rare.plus(cost)
        else:
            usual = usual.plus(cost)
    in_float64 = {"float64 kernels": usual.in_float64} if name in cases.IN_FLOAT32 else {}
    return (
        counts(usual, card.lanes)
        | in_float64
        | {
            "last resort": f"{rare.kernels}, {rare.waits}" if rare.kernels else "",
            "batch": card.lanes,
            "peak GiB": round(peak / GIB, 2),
            "estimate": round((card.estimate or peak) / GIB, 2),
        }
    )


def pool(step):
    """One of the programs of a pool of `averaged`; the product is that of 32,768 draws."""
    design, analysis = cases.SMALL, cj.Analysis(cj.Averaged(), "pool")
    job = Job("pool", design, {"a": analysis}, 0, {"a": "float32"}, "gpu")
    model, like, width = analysis.traced_model(), job.data_shapes("a"), pools.WIDTHS["parallel"]
    words, costs = np.zeros(2, np.uint32), []

    def noted(name, function, *examples):
        if name == step:
            built = compiler.compile_for_gpu(function, *examples)
            costs.append(compiler.Program(built).cost())
            products = re.findall(r"dot_general .*", jax.jit(function).lower(*examples).as_text())
            assert all("HIGHEST" in one for one in products), "a product could run in TF32"
        return jax.eval_shape(function, *examples)

    def each(tree, *shape, dtype=None):
        return jax.tree.map(lambda x: np.zeros((*shape, *x.shape), dtype or x.dtype), tree)

    with jax.enable_x64(True), in_form("parallel"):
        expected = jax.eval_shape(drawing.counts_of, model, like)
        reference = each((model, like, expected), dtype=np.float32)
        here = jax.eval_shape(drawing.start, words, *reference)
        here = noted("pool, a round of draws", drawing.advance, words, *reference, here)
        basis, _ = jax.eval_shape(drawing.basis_of, expected, here)
        draws = each(jax.eval_shape(drawing.draws_of, model, basis, here), 8)
        half = weighing.half_of(jax.tree.map(np.concatenate, draws), 0.0)
        given = words, model, job.settings("a"), each(like, width), np.zeros(width, np.int32)
        weights = noted("pool, the product", pools.weights_of, *given, basis, half, np.int32(0))
        both = each((weights, half.bins, half.log_total), 2)
        noted("pool, the answers", pools.answers_of, *given, *both)
    (cost,) = costs
    lanes = particles.COUNT if step == POOL_STEPS[0] else width
    return counts(cost, lanes) | {"float64 kernels": cost.in_float64}


def faults(name, found, recorded):
    if name not in recorded:
        yield "it has no recorded counts; run this with --record"
    for measure, rise in ALLOWED_RISE.items():
        if found.get(measure, 0) > rise * (before := recorded.get(name, found).get(measure, 0)):
            yield f"{measure} rose from {before} to {found[measure]}"
    if found["kernels"] > MOST_KERNELS.get(name, np.inf):
        yield f"it may have at most {MOST_KERNELS[name]} kernels"
    if found["waits"] and (name not in (*cases.STUDIES, *POOL_STEPS) or name in MOST_KERNELS):
        yield "it makes the host wait"
    if found.get("peak GiB", 0) > min(30, 1.5 * found.get("estimate", 0)):
        yield "it takes more memory than was planned"


def main(arguments):
    words = [word for word in arguments if word != "--record"]
    work = {name: (study, name) for name in cases.STUDIES}
    work |= {name: (pool, name) for name in POOL_STEPS}
    work |= {name: (sweep, name) for name in cases.samplers()}
    work |= {f"{name}, 4 times as long": (sweep, name, True) for name in cases.LENGTHENED}
    work = {
        name: call for name, call in work.items() if any(word in name for word in words or [""])
    }
    recorded = json.loads(RECORDED.read_text())

    found = {}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as workers:
        for name, future in {name: workers.submit(*call) for name, call in work.items()}.items():
            found[name] = future.result()
            print(name, found[name], file=sys.stderr, flush=True)
            if "--record" in arguments:
                recorded[name] = {key: x for key, x in found[name].items() if key in ALLOWED_RISE}
                lines = (
                    f"{json.dumps(key)}: {json.dumps(x)}" for key, x in sorted(recorded.items())
                )
                RECORDED.write_text("{\n " + ",\n ".join(lines) + "\n}\n")
    for heading, are_studies in [("a sweep or step of", False), ("a batch of", True)]:
        rows = [{heading: n} | x for n, x in found.items() if (n in cases.STUDIES) == are_studies]
        print(tabulate(rows, "keys", intfmt=","), end="\n\n")

    failures = [f"{n}: {fault}" for n, x in found.items() for fault in faults(n, x, recorded)]
    failures += [f"{kind}: no study in cases.py has it" for kind in cases.without_a_study()]
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main(sys.argv[1:])
