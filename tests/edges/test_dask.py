"""Real worker processes on this machine."""

import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from stored_studies import LONG, long_study_command, wait_for_chunks

import crjax as cj

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
HERE = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **HERE) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_users_script_gives_the_local_rows_compiles_once_and_leaves_devices_alone(
    client, tmp_path
):
    def run(*arguments, **environment):
        script = Path(__file__).with_name("users_script.py")
        command = [sys.executable, script, tmp_path / f"traces{len(arguments)}", *arguments]
        done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    # Any use of a device by the client would fail on this platform.
    remote = run(client.scheduler.address, tmp_path / "out", JAX_PLATFORMS="none")
    local = run()
    assert remote == local
    assert local[0]["average_estimate"] > local[1]["average_estimate"] + 30
    traces_here, traces_there = ((tmp_path / f"traces{n}").read_text().split() for n in (0, 2))
    # A worker traces twice more for the folder's digests, and none once for each of 24 chunks.
    assert max(map(traces_there.count, traces_there)) <= len(traces_here) + 4 < 12


@pytest.mark.parametrize(
    ("module", "name", "value", "message"),
    [
        ("jax", "__version__", "0.0.1", "jax 0.0.1, but this client has jax 0.1"),
        ("crjax.drivers.studies.chunks", "STREAMS", 1, "random streams 1, but .* streams 2"),
    ],
)
def test_a_worker_with_another_version_is_refused(client, tmp_path, module, name, value, message):
    def swap(value):
        import importlib

        before = getattr(importlib.import_module(module), name)
        setattr(importlib.import_module(module), name, value)
        return before

    worker = next(iter(client.nthreads()))
    before = client.run(swap, value, workers=[worker])[worker]
    try:
        with pytest.raises(cj.Error, match=f"worker {worker} has {message}"):
            cj.run_study(LONG, scheduler=client, out=tmp_path)
    finally:
        client.run(swap, before, workers=[worker])
    assert not list(tmp_path.iterdir())


def test_a_study_survives_the_loss_of_a_worker(client, tmp_path):
    victim, killed = next(iter(client.run(os.getpid).values())), []

    def kill():
        wait_for_chunks(tmp_path, 10)
        os.kill(victim, signal.SIGKILL)
        killed.append(len(list(tmp_path.glob("chunks/*.json"))))

    threading.Thread(target=kill, daemon=True).start()
    result = cj.run_study(LONG, out=tmp_path, scheduler=client.scheduler.address, chunk_size=1024)
    assert result.rows == cj.run_study(LONG).rows and killed[0] < 75


def test_a_cluster_that_goes_away_leaves_a_study_that_resumes(tmp_path):
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=True, **HERE) as cluster:
        command = long_study_command(tmp_path, "--scheduler", cluster.scheduler_address)
        child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        wait_for_chunks(tmp_path / "out", 3, lambda: child.poll() is None)
    errors = child.communicate(timeout=120)[1]
    stored = cj.load_study(tmp_path / "out").rows[0]["replicates"]
    assert child.returncode == 2 and "Traceback" not in errors
    assert f"went away before the study ended. {stored:,} of its data sets are stored" in errors
    assert cj.run_study(LONG, out=tmp_path / "out").rows == cj.run_study(LONG).rows


def test_a_scheduler_that_stops_answering_before_its_client_knows_has_gone_away(
    client, monkeypatch
):
    def unanswered(*arguments, **options):
        raise OSError("timed out")

    def closing():
        monkeypatch.setattr(client, "run", unanswered)
        unanswered()

    monkeypatch.setattr(client, "nthreads", closing)
    with pytest.raises(cj.Error, match="went away before the study ended"):
        cj.run_study(LONG, scheduler=client)
