"""A model and two functions defined in `__main__`. Arguments: TRACES [SCHEDULER FOLDER]."""

import json
import os
import sys
from typing import NamedTuple

import jax

import crjax as cj

TRACES = sys.argv[1]


class State(NamedTuple):
    N: jax.Array


class Guess(cj.Model):
    unseen: float = 10.0

    def init(self, key, data):
        return State(data.counts().seen)

    def step(self, key, state, data):
        unseen, status = cj.updates.poisson(key, state.N - data.counts().seen, self.unseen)
        return State(data.counts().seen + unseen), cj.Info(status)


def doubled(key, data):
    with open(TRACES, "a") as file:
        print(os.getpid(), file=file)
    return 2 * data.seen, data.seen, 3 * data.seen


def own_design(key):
    return cj.simulate(key, cj.Design(70, [0.3, 0.2])), 70


analyses = {
    "far": cj.Analysis(Guess(unseen=50), draws=8, warmup=8),
    "near": cj.Analysis(Guess(), draws=8, warmup=8),
    "doubled": doubled,
}
study = cj.Study({"own": own_design, "ours": cj.Design(60, [0.3, 0.2])}, analyses, 256 * 12)
options = dict(zip(("scheduler", "out"), sys.argv[2:], strict=False))
print(json.dumps(cj.run_study(study, chunk_size=256, **options).rows))
