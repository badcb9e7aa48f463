"""The GPU's form against the CPU's. Tests that take the fixture `form` hold both to an oracle."""

import jax
import numpy as np
import pytest
from checks import RATS, keys

import crjax as cj
from crjax import updates
from crjax.numerics.form import FORM


def in_both_forms(function, *arguments):
    found = []
    for form in ("serial", "parallel"):
        with FORM(form):
            found.append(jax.device_get(jax.jit(function)(*arguments)))
    return found


@pytest.mark.quick
def test_a_users_jit_takes_the_form_of_its_platform():
    model = cj.Mtb(cj.Beta(2, 5))
    state = jax.eval_shape(model.init, keys(1)[0], RATS)
    whole = lambda key, state: cj.sample(key, model, RATS, 3, 2, state=state).draws
    one_step = lambda key, state: model.step(key, state, RATS)

    def loops(function, platform):
        with FORM(None):
            lowered = (
                jax.jit(function).trace(keys(1)[0], state).lower(lowering_platforms=(platform,))
            )
        return lowered.as_text().count("stablehlo.while")

    assert (loops(whole, "cuda"), loops(one_step, "cuda")) == (1, 0)
    assert loops(whole, "cpu") == 1 + loops(one_step, "cpu") > 2


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (cj.Mtb(cj.HierLogitNormal(0, 1, sigma_scale=1)), RATS),
        (cj.Removal(), cj.Counts([30.0, 28, 9], effort=[1.0, 2, 1])),
    ],
    ids=["hierarchy", "effort"],
)
def test_these_samplers_make_the_same_draws_in_both(model, data):
    state = jax.jit(model.init)(keys(1)[0], data)
    chain = lambda key: cj.sample(key, model, data, 20, 10, state=state).draws
    serial, parallel = in_both_forms(chain, keys(1)[0])
    assert len(set(serial["N"].tolist())) > 5
    for name in serial:
        np.testing.assert_allclose(parallel[name], serial[name], rtol=1e-6)


def test_variates_are_the_same_in_both():
    sizes = np.geomspace(0.05, 1e6, 3000)

    def variates(key):
        return [
            updates.draw_log_gamma(key, sizes),
            updates.draw_beta(key, sizes, 1.0),
            updates.draw_poisson(key, sizes),
            updates.draw_negative_binomial(key, sizes, -0.4),
            updates.draw_binomial(key, np.floor(sizes), 0.3),
        ]

    for serial, parallel in zip(*in_both_forms(variates, keys(1)[0]), strict=True):
        assert not parallel.status.any()
        np.testing.assert_allclose(parallel.value, serial.value, rtol=1e-9, atol=1e-12)
