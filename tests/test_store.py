"""Faults are real: signals to real processes, and writes that the kernel refuses."""

import dataclasses
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pandas as pd
import pytest

import crjax as cj

STORED = Path(__file__).parent / "stored"
SMALL = cj.read_study(STORED / "study.toml")
LONG = dataclasses.replace(SMALL, replicates=256 * 300)


@pytest.fixture(scope="module")
def unbroken():
    return cj.run_study(LONG).rows


def start(tmp_path, *more, **environment):
    (file := tmp_path / "long.toml").write_text(
        (STORED / "study.toml").read_text().replace("600", str(LONG.replicates))
    )
    command = [
        sys.executable,
        "-m",
        "crjax",
        "study",
        file,
        "--out",
        tmp_path / "out",
        "--chunk-size",
        "256",
        "--json",
        *more,
    ]
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    previous = restore()
    child = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    )
    signal.signal(signal.SIGINT, previous)
    return child


def wait_for_chunks(folder, count, alive=lambda: True):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("chunks/*.json"))) < count:
        assert time.monotonic() < deadline and alive()
        time.sleep(0.005)


def contents(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns)
        for path in folder.rglob("*")
        if path.is_file()
    }


def test_resume_after_kill_and_ctrl_c_on_several_devices(tmp_path, unbroken):
    devices = {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"}
    for count, stop, code, environment in [
        (20, signal.SIGKILL, -9, devices),
        (120, signal.SIGINT, 130, {}),
    ]:
        child = start(tmp_path, **environment)
        wait_for_chunks(tmp_path / "out", count, lambda child=child: child.poll() is None)
        child.send_signal(stop)
        assert "Traceback" not in child.communicate()[1] and child.returncode == code
        partial = cj.load_study(tmp_path / "out")
        assert not partial.complete and partial.rows[0]["replicates"] >= 256 * count
    assert cj.run_study(LONG, out=tmp_path / "out").rows == unbroken


def test_resume_after_a_full_disk_and_damaged_chunks(tmp_path, unbroken):
    cj.run_study(LONG, out=tmp_path, shard=(2, 3), chunk_size=2560)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        with pytest.raises(cj.Error, match="cannot write"):
            cj.run_study(LONG, out=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    first, second, *_ = tmp_path.glob("chunks/*.json")
    first.write_bytes(first.read_bytes()[:100])
    second.write_text(second.read_text().replace('"status ok": "2560"', '"status ok": "2561"'))
    assert cj.load_study(tmp_path).rows[0]["replicates"] == 2560 * 8
    assert cj.run_study(LONG, out=tmp_path).rows == unbroken


def test_shards_and_rivals_share_a_folder(tmp_path, unbroken):
    runs = [
        threading.Thread(
            target=cj.run_study,
            args=[LONG],
            kwargs={"out": tmp_path, "shard": shard, "chunk_size": 2560},
        )
        for shard in [(1, 2), (2, 2), (1, 1)]
    ]
    for run in runs:
        run.start()
    for run in runs:
        run.join()
    before = contents(tmp_path / "chunks")
    assert (
        cj.run_study(LONG, out=tmp_path).rows == unbroken
        and contents(tmp_path / "chunks") == before
    )


def test_extending_keeps_what_is_done_and_parquet_holds_every_replicate(tmp_path):
    cj.run_study(SMALL, out=tmp_path, keep=True, chunk_size=256)
    before, longer = contents(tmp_path / "chunks"), dataclasses.replace(SMALL, replicates=1000)
    (row,) = cj.run_study(longer, out=tmp_path, keep=True).rows
    assert [row] == cj.run_study(longer).rows
    assert sum(contents(tmp_path / "chunks")[path] == old for path, old in before.items()) == 2
    frame = pd.read_parquet(tmp_path / "replicates")
    assert sorted(frame.replicate) == list(range(1, 1001))
    assert (frame.estimate - frame.truth).mean() == pytest.approx(row["bias"])


def test_another_study_or_a_foreign_folder_is_left_untouched(tmp_path):
    shutil.copytree(STORED / "format-1", tmp_path / "study")
    (tmp_path / "foreign").mkdir()
    (tmp_path / "foreign" / "thesis.txt").write_text("mine")
    before = contents(tmp_path)
    for study, folder, message in [
        (dataclasses.replace(SMALL, seed=6), "study", "seed was 5 and is now 6"),
        (dataclasses.replace(SMALL, replicates=5), "study", "replicates was 600"),
        (SMALL, "foreign", "no readable crjax study"),
    ]:
        with pytest.raises(cj.Error, match=message):
            cj.run_study(study, out=tmp_path / folder)
    assert contents(tmp_path) == before


def test_a_study_stored_in_format_1_opens_and_its_streams_are_unchanged(tmp_path):
    stored = cj.load_study(STORED / "format-1")
    assert stored.complete and stored.rows == json.loads((STORED / "rows.json").read_text())["rows"]
    assert cj.run_study(SMALL).rows[0]["bias"] == pytest.approx(stored.rows[0]["bias"], rel=1e-12)
    cj.save(stored, tmp_path / "report.html")
    assert "data:image/png" in (tmp_path / "report.html").read_text()


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_dask_survives_the_loss_of_a_worker(tmp_path, unbroken):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for_chunks(tmp_path, 10)
            os.kill(victim, signal.SIGKILL)
            killed.append(len(list(tmp_path.glob("chunks/*.json"))))

        threading.Thread(target=kill, daemon=True).start()
        rows = cj.run_study(
            LONG, out=tmp_path, scheduler=cluster.scheduler_address, chunk_size=1024
        ).rows
    assert rows == unbroken and killed[0] < 75
