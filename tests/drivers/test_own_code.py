"""Models and designs that users write: what they may record, ignore, and change."""

import dataclasses
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import crjax as cj

SHORT = {"chains": 2, "draws": 20, "warmup": 5}
LOSSES = cj.Counts([30, 20, 10], [0, 8, 12], [25, 24, 22])


class State(NamedTuple):
    N: jax.Array


def model_of(size, **attributes):
    """N is `size(counts)` and a little noise."""

    def step(self, key, state, data):
        N = size(data.counts())
        noise = jax.random.randint(key, N.shape, 0, 5).astype(N.dtype)
        return State(N + noise), cj.Info(jnp.int32(0), 0.25)

    methods = {"init": lambda self, key, data: State(size(data.counts())), "step": step}
    return type("Own", (cj.Model,), methods | attributes)()


def test_losses_are_refused_only_by_a_model_that_would_ignore_them():
    ignores = lambda counts: counts.caught.sum()
    with pytest.raises(cj.Error, match="lost on capture, and Own takes no account"):
        cj.fit(model_of(ignores), LOSSES, **SHORT)
    lost = cj.Histories([[1, 1], [1, 0]], [5, 5], [0, 2])
    with pytest.raises(cj.Error, match="lost on capture"):
        cj.fit(model_of(ignores, needs="histories"), lost, **SHORT)
    for model, data, least in [
        (model_of(ignores), LOSSES.replace(released=None), 80),
        (model_of(ignores, accepts_losses=True), LOSSES, 80),
        (model_of(lambda counts: (counts.caught + counts.at_large).sum()), LOSSES, 146),
        (model_of(lambda counts: counts.seen), LOSSES, 60),
    ]:
        assert cj.fit(model, data, **SHORT).draws["N"].min() == least


def test_N_may_be_a_vector_or_an_integer():
    data = LOSSES.replace(released=None)
    fit = cj.fit(model_of(lambda counts: jnp.cumsum(counts.new)), data, **SHORT)
    assert [fit.distribution(f"N[{j}]").quantile(0.001) for j in (1, 2, 3)] == [30, 50, 60]
    assert repr(fit).startswith("N[3] is about")
    whole = model_of(lambda counts: counts.seen.astype(jnp.int32))
    assert cj.sample(jax.random.key(0), whole, data, 20, 5).acceptance == 0.25
    assert cj.fit(whole, data, **SHORT).estimates["N"]["lower"] == 60


def own_design(shift):
    class Shifted(cj.Design):
        def replicate(self, key, animals=0):
            return cj.Design(self.N + shift, self.p).replicate(key, animals)

    return Shifted(60, [0.3, 0.3])


def study(weights=(1.0, 1.0), shift=0, replicates=256):
    """The weights lie in a constant of an inner program, which its text does not show."""
    weighted = jax.jit(lambda new: new @ np.array(weights))
    own = cj.Analysis(model_of(lambda counts: weighted(counts.new)), draws=4, warmup=0)
    return cj.Study({"d": own_design(shift)}, {"own": own, "ours": cj.Chapman()}, replicates)


def test_a_resume_notices_an_edit_of_a_model_or_a_design(tmp_path):
    cj.run_study(study(), out=tmp_path)
    for edit, place in [({"weights": (1.0, 2.0)}, "analysis 'own'"), ({"shift": 1}, "design 'd'")]:
        with pytest.raises(cj.Error, match=f"of your own has changed, in the {place}. Restore"):
            cj.run_study(study(**edit, replicates=512), out=tmp_path)
    assert cj.run_study(study(replicates=512), out=tmp_path).rows[0]["replicates"] == 512


def test_an_older_store_says_once_that_it_cannot_tell(tmp_path, caplog):
    first = study()
    cj.run_study(first, out=tmp_path)
    manifest = json.loads((path := tmp_path / "manifest.json").read_text())
    del manifest["code"], manifest["revisions"]
    path.write_text(json.dumps(manifest | {"crjax_format": 2}))
    assert cj.run_study(dataclasses.replace(first, replicates=512), out=tmp_path).complete
    assert "cannot be detected this once" in caplog.text
    with pytest.raises(cj.Error, match="has changed"):
        cj.run_study(study(shift=1, replicates=768), out=tmp_path)
