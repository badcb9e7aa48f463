"""The output of every model, method and design at a fixed seed, to the last bit.

Run `python tests/fixed_seeds.py > FILE` before and after a change that should alter nothing, on one
machine, and compare the files. Words on the command line select the cases that contain them.
With XLA_FLAGS=--xla_cpu_max_isa=AVX, no last bit depends on where XLA fuses a multiply-add.
"""

import hashlib
import json
import sys
from functools import partial

import numpy as np

import crjax as cj

RATS, RABBITS, BEARS = (cj.read(name) for name in ("cotton-rats", "cottontails", "bears"))
TURTLES, NUTTALL = cj.read("mud-turtles"), cj.read("nuttall-1974")
GROWING = cj.Counts([60, 68, 74, 80], [0, 12, 26, 40])
STRATA = cj.Strata({"rats": RATS, "rabbits": RABBITS})
BOUNDED = cj.Flat(max=1500)
SHORT = {"chains": 2, "draws": 60, "warmup": 40}

FITS = [
    *((kind(), RATS) for kind in (cj.M0, cj.Mt, cj.Mb, cj.Mtb, cj.Removal, cj.MtbAdditive)),
    (cj.Mb(N=cj.Poisson(100)), RATS),
    (cj.Mt(N=cj.PowerLaw(0.5, max=90)), RATS),
    (cj.M0(cj.LogitNormal(0, 1)), RATS),
    (cj.Mt(cj.HierBeta()), RATS),
    (cj.Mt(cj.HierLogitNormal(0, 1, 0.5)), RATS),
    (cj.Mtb(cj.HierLogitNormal(0, 1, sigma_scale=1)), RATS),
    *((kind(), RABBITS) for kind in (cj.Mh, cj.Mth, cj.Mbh, cj.Mtbh, cj.Chao, cj.Jackknife)),
    (cj.Mh(classes=3), RABBITS),
    (cj.Stratified(), STRATA),
    (cj.Stratified(cj.HierBeta(0.01), by_occasion=True), STRATA),
    *((kind(N=BOUNDED), GROWING) for kind in (cj.BirthsM0, cj.BirthsMb, cj.BirthsMtb)),
    (cj.BirthsMt(), GROWING),
    (cj.Jolly(), GROWING),
    (cj.Sequential(), TURTLES),
    (cj.Sequential(sampling="hypergeometric"), RATS),
    (cj.Sequential(cj.Tabulated.grid(150, 400, 251)), NUTTALL),
    *((kind(), BEARS) for kind in (cj.Petersen, cj.Chapman, cj.Bailey)),
    *((kind(), TURTLES) for kind in (cj.Schnabel, cj.SchnabelModified, cj.Schumacher, cj.DeLury)),
    *((kind(), RATS) for kind in (cj.Zippin, cj.CarleStrub, cj.PollockOtto)),
    (cj.Shadow(0.1), BEARS),
]
STUDIES = [
    (cj.Design(100, 0.18, 0.5, occasions=6), cj.Mb()),
    (cj.Design(100, 0.18, occasions=6), cj.Analysis(cj.Mt(), "gibbs", **SHORT)),
    (cj.Design(100, 0.18, occasions=6), cj.Chao()),
    (cj.Design(100, 0.18, occasions=6), cj.Zippin()),
    (cj.BirthsDesign([300, 400, 500], 0.2), cj.BirthsMt(N=BOUNDED)),
    (cj.StratifiedDesign([100, 200], [0.3, 0.2], [3, 4]), cj.Analysis(cj.Stratified(), **SHORT)),
    (cj.SequentialDesign(500, 40, 20, 0.01, occasions=5), cj.Schnabel()),
    (cj.ShadowDesign(80, 0.4, 0.1, True), cj.Analysis(cj.Shadow(0.1), draws=100)),
    (
        cj.LogisticDesign(100, -1, [0, 0.3, 0.6, 0], 0.3, 0.5),
        cj.Analysis(cj.Selection(models=[cj.M0, cj.Mh]), **SHORT),
    ),
]
CALIBRATED = [
    (cj.Mb(), RATS, "mle"),
    (cj.Zippin(), RATS, "auto"),
    (cj.Chapman(), BEARS, "auto"),
    (cj.Schnabel(), TURTLES, "auto"),
    (cj.Sequential(), TURTLES, "auto"),
    (cj.Mh(), RABBITS, "auto"),
    (cj.Stratified(), STRATA, "auto"),
    (cj.BirthsM0(N=BOUNDED), GROWING, "gibbs"),
    (cj.Shadow(0.1), BEARS, "auto"),
]


def study(design, analysis):
    return cj.run_study(cj.Study({"d": design}, {"a": analysis}, 256, seed=1))


def calibration(model, data, method):
    return cj.calibrate(cj.fit(model, data, method, **SHORT), 256)


def cases():
    for number, (model, data) in enumerate(FITS):
        for method in model.methods:
            yield (
                f"fit {number} {model.name} {method}",
                partial(cj.fit, model, data, method, **SHORT),
            )
    for number, (design, analysis) in enumerate(STUDIES):
        yield f"study {number} {design.kind}", partial(study, design, analysis)
    for model, data, method in CALIBRATED:
        yield f"calibrate {model.name}", partial(calibration, model, data, method)
    yield "compare", partial(cj.compare, RABBITS, cj.Selection(models=[cj.Mb, cj.Mh]), **SHORT)
    yield "check", lambda: cj.check(cj.fit(cj.Removal(), RABBITS))
    yield "plan", partial(cj.plan, cj.M0(), 200, [0.1, 0.3], 0.2, occasions=[3, 5], replicates=250)
    yield "successive", partial(cj.successive, cj.Sequential(), GROWING)
    yield (
        "sensitivity",
        partial(cj.sensitivity, cj.Mb(), RATS, {"p": [cj.Beta(0, 1), cj.Beta(3, 5)]}),
    )
    yield "contrast", lambda: cj.contrast(cj.fit(cj.M0(), RATS), cj.fit(cj.Chapman(), BEARS))


if __name__ == "__main__":
    for name, compute in cases():
        if all(word in name for word in sys.argv[1:]):
            result = compute()
            print(f"== {name}\n{result}\n{json.dumps(result.to_dict())}", flush=True)
            for quantity, draws in getattr(result, "draws", {}).items():
                print(quantity, hashlib.sha256(np.ascontiguousarray(draws)).hexdigest())
