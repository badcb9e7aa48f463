"""A GPU's batches and its limits of memory, with a CPU standing in for it."""

import jax
import jax.numpy as jnp
import pytest

import crjax as cj
from crjax.drivers.common import compiling, devices
from crjax.drivers.studies import chunks
from crjax.numerics.form import FORM


def two_samples(key):
    """It compiles far sooner than a real design."""
    first, second, both = jnp.floor(8 * jax.random.uniform(key, (3,)))
    return cj.Counts([15 + first, 9 + second], [0, both]), 60


STUDY = cj.Study({"d": two_samples}, {"c": cj.Chapman()}, 1000, seed=3)


@pytest.fixture
def batches(monkeypatch, gpu_form):
    """The blocks in the arrays of each batch that is begun."""
    begun, simulated = [], chunks.simulated
    monkeypatch.setattr(chunks, "_fitting_blocks", {})
    monkeypatch.setattr(chunks, "simulated", lambda b, n: begun.append(b.room) or simulated(b, n))
    return begun


def test_a_batch_is_as_large_as_its_job_and_gives_the_rows_of_a_cpu(batches):
    (row,) = cj.run_study(STUDY).rows
    assert batches == [4]
    assert cj.run_study(STUDY, chunk_size=256).rows == [row] and batches[1:] == [1] * 4
    assert cj.replay(STUDY, "d", 900).results and set(batches[5:]) == {1}
    FORM.set_global("serial")
    (usual,) = cj.run_study(STUDY).rows
    assert row["coverage"] == usual["coverage"] and row["bias"] == pytest.approx(usual["bias"])


def test_a_batch_shrinks_to_the_free_memory_by_the_compilers_account(batches, monkeypatch):
    needs, working_bytes = [], compiling.working_bytes
    monkeypatch.setattr(
        compiling, "working_bytes", lambda p: needs.append(working_bytes(p)) or needs[-1]
    )
    monkeypatch.setattr(compiling, "free_bytes", lambda device: 2**40)
    rows, most = cj.run_study(STUDY).rows, max(needs)
    monkeypatch.setattr(compiling, "free_bytes", lambda device: 0.4 * most)
    assert cj.run_study(STUDY).rows == rows
    # Two blocks are tried if the first step that does not fit nearly does, which depends on XLA.
    assert batches in ([4, 4, 1, 1, 1, 1], [4, 4, 2, 1, 1, 1, 1])
    monkeypatch.setattr(compiling, "free_bytes", lambda device: 100)
    with pytest.raises(cj.Error, match="design 'd': the CPU has too little free memory"):
        cj.run_study(STUDY)


def test_a_batch_far_too_large_goes_straight_to_a_size_that_fits(batches, monkeypatch):
    monkeypatch.setattr(compiling, "working_bytes", lambda program: 100 * batches[-1])
    monkeypatch.setattr(compiling, "free_bytes", lambda device: 160)
    cj.run_study(STUDY)
    assert batches == [4, 1, 1, 1, 1]


def test_a_batch_that_runs_out_midway_is_halved_and_counted_once(batches, monkeypatch):
    rows, run = cj.run_study(STUDY).rows, compiling._run

    def exhausted(*leaves):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    def run_or_fail(program, leaves, device):
        is_last_step = "score" in program.as_text().partition("\n")[0]
        return run(exhausted if is_last_step and batches[-1] > 1 else program, leaves, device)

    monkeypatch.setattr(compiling, "_run", run_or_fail)
    assert cj.run_study(STUDY).rows == rows and batches == [4, 4, 2, 1, 1, 1, 1]


def test_work_goes_to_a_free_device_and_small_work_to_the_cpu(monkeypatch):
    found = {"cpu": ["cpu"], "gpu": ["first", "second"]}
    monkeypatch.setattr(devices, "_local", found.get)
    monkeypatch.setattr(jax, "local_devices", lambda: found["gpu"])
    with devices.on_a_free_device("auto") as busy:
        for _ in range(2):
            with devices.on_a_free_device("gpu") as other:
                assert (busy, other, devices.current_device()) == ("first", "second", "second")
    assert devices.devices_for("auto", lanes=4) == devices.devices_for("CPU") == ["cpu"]
    assert devices.devices_for("gpu", lanes=1) == found["gpu"]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="it needs a machine without a GPU")
def test_the_device_is_named_and_one_that_is_absent_is_refused(tmp_path):
    bears = cj.read("bears")
    for result in [
        cj.fit(cj.Chapman(), bears, device="cpu"),
        cj.run_study(STUDY, device="cpu", out=tmp_path),
        cj.load_study(tmp_path),
    ]:
        assert result.device == result.to_dict()["device"] == "cpu" and "on the CPU" in str(result)
    assert '"device"' not in (tmp_path / "manifest.json").read_text()
    for attempt in [
        lambda device: cj.fit(cj.Chapman(), bears, device=device),
        lambda device: cj.compare(bears, device=device),
        lambda device: cj.plan(cj.Chapman(), 60, 0.5, 0.5, device=device),
        lambda device: cj.run_study(STUDY, device=device),
    ]:
        with pytest.raises(cj.Error, match=r"finds no GPU here. Install crjax\[cuda\]"):
            attempt("gpu")
        with pytest.raises(cj.Error, match="unknown device 'cuda'"):
            attempt("cuda")
    with pytest.raises(cj.Error, match="all analyses share a device"):
        cj.Study(STUDY.designs, {"c": cj.Analysis(cj.Chapman(), device="cpu")}, 10)
