"""Faults are real: signals to real processes, and writes that the kernel refuses."""

import dataclasses
import errno
import fcntl
import json
import os
import re
import resource
import shutil
import signal
import subprocess
import threading

import pandas as pd
import pytest
from stored_studies import LONG, SMALL, STORED, contents, long_study_command, wait_for_chunks

import crjax as cj
from crjax.drivers.studies import lock, store
from crjax.drivers.studies.chunks import STREAMS
from crjax.drivers.studies.study import Description


@pytest.fixture(scope="module")
def unbroken():
    return cj.run_study(LONG).rows


def start(tmp_path, **environment):
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    previous = restore()
    child = subprocess.Popen(
        long_study_command(tmp_path),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    )
    signal.signal(signal.SIGINT, previous)
    return child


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


@pytest.mark.parametrize("at_once", [0, 10**6])
def test_kept_results_are_all_there(at_once, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(store, "_MOST_READ_AT_ONCE", at_once)
    expected = pd.DataFrame(cj.run_study(SMALL, keep=True).results)
    assert len(expected) == 600
    ran = cj.run_study(SMALL, out=tmp_path, keep=True, chunk_size=256)
    for result in (ran, cj.load_study(tmp_path), cj.run_study(SMALL, out=tmp_path)):
        pd.testing.assert_frame_equal(pd.DataFrame(result.results), expected)
    (tmp_path / "replicates" / "1-0000000512.parquet").write_bytes(b"damaged")
    assert len(cj.load_study(tmp_path).results["truth"]) == 512
    assert "lacks the results of 88 replicates" in caplog.text


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_stored_study_is_extended_unless_its_own_method_changed(version, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / f"format-{version}", tmp_path / "study")
    longer = dataclasses.replace(SMALL, replicates=800)
    monkeypatch.setattr(cj.Chapman, "revisions", {"moments": 2})
    with monkeypatch.context() as mended:
        mended.setattr(cj.PollockOtto, "revisions", {"moments": 2})
        before = contents(folder)
        with pytest.raises(cj.Error, match=r"analysis 'removal' .* revision 1 then and 2 now"):
            cj.run_study(longer, out=folder)
        assert cj.run_study(SMALL, out=folder).complete and contents(folder) == before
    (extended,), (fresh,) = cj.run_study(longer, out=folder).rows, cj.run_study(longer).rows
    # Earlier formats lack the totals of some measures, which are then left out.
    assert extended == nearly({name: fresh[name] for name in (fresh if version == 4 else extended)})
    assert extended["replicates"] == 800 and "silent_miss" in extended


def nearly(row):
    """Stored chunks may come from another processor."""
    return {name: pytest.approx(x) if isinstance(x, float) else x for name, x in row.items()}


def test_a_refusal_names_only_the_analyses_that_changed(tmp_path, monkeypatch):
    study = cj.Study(SMALL.designs, {"kept": cj.PollockOtto(), "mended": cj.Schnabel()}, 256)
    cj.run_study(study, out=tmp_path)
    monkeypatch.setattr(cj.Schnabel, "revisions", {"moments": 2})
    with pytest.raises(cj.Error, match="'mended'") as refusal:
        cj.run_study(dataclasses.replace(study, replicates=512), out=tmp_path)
    assert "'kept'" not in str(refusal.value)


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


@pytest.mark.quick
def test_a_study_stored_under_older_streams_opens_whole_and_is_not_extended(tmp_path):
    folder = shutil.copytree(STORED / "format-1", tmp_path / "study")
    before, rows = contents(folder), json.loads((STORED / "rows.json").read_text())["rows"]
    stored = cj.load_study(folder)
    assert stored.complete and stored.rows == rows == cj.run_study(SMALL, out=folder).rows
    with pytest.raises(cj.Error, match=r"version 1 of the random streams.*Run it anew"):
        cj.run_study(LONG, out=folder)
    assert contents(folder) == before
    cj.save(stored, tmp_path / "report.html")
    assert "data:image/png" in (tmp_path / "report.html").read_text()


@pytest.mark.quick
def test_the_streams_are_those_of_their_version():
    """If this fails, raise `STREAMS`, and store the study anew."""
    manifest = json.loads((STORED / "format-4" / "manifest.json").read_text())
    (stored,), (now,) = cj.load_study(STORED / "format-4").rows, cj.run_study(SMALL).rows
    assert manifest["streams"] == STREAMS
    assert now["bias"] == pytest.approx(stored["bias"], rel=1e-12)


@pytest.mark.quick
def test_format_1_keeps_the_defaults_that_it_was_run_with(tmp_path):
    folder = shutil.copytree(STORED / "format-1", tmp_path / "study")
    for stored, today, as_then in [
        ({"type": "BirthsMt"}, cj.BirthsMt(), cj.BirthsMt(N=cj.Flat())),
        ({"type": "Chapman"}, cj.Chapman(), cj.Analysis(cj.Chapman(), interval="log-normal")),
        (
            {"type": "Stratified", "p": {"type": "HierBeta"}},
            cj.Stratified(cj.HierBeta()),
            cj.Stratified(cj.HierBeta(1e-6)),
        ),
    ]:
        analyses = {"removal": {"type": "Analysis", "model": stored}}
        edit_manifest(folder, lambda manifest, a=analyses: manifest["study"].update(analyses=a))
        with pytest.raises(cj.Error, match="another study: analyses"):
            cj.run_study(dataclasses.replace(SMALL, analyses={"removal": today}), out=folder)
        same = dataclasses.replace(SMALL, analyses={"removal": as_then})
        assert cj.run_study(same, out=folder).rows == cj.load_study(folder).rows


@pytest.mark.quick
def test_every_value_is_stored():
    study = dataclasses.replace(SMALL, analyses={"a": cj.Selection(models=[cj.M0, cj.Mb])})
    described = Description.of(study).whole
    assert described["designs"]["small"]["recapture_ratio"] == 1
    assert described["analyses"]["a"]["model"]["models"] == ["M0", "Mb"]
    assert described["analyses"]["a"]["warmup"] == 600


def edit_manifest(folder, change):
    path = folder / "manifest.json"
    manifest = json.loads(path.read_text())
    change(manifest)
    path.write_text(json.dumps(manifest))


def test_only_computing_needs_the_same_hardware(tmp_path):
    rows = cj.run_study(SMALL, out=tmp_path, chunk_size=256).rows
    edit_manifest(tmp_path, lambda manifest: manifest.update(platform="gpu"))
    assert cj.run_study(SMALL, out=tmp_path).rows == rows
    next(tmp_path.glob("chunks/*")).unlink()
    before = contents(tmp_path)
    with pytest.raises(cj.Error, match=r"still to be computed, on the platform gpu .* cpu"):
        cj.run_study(SMALL, out=tmp_path)
    assert contents(tmp_path) == before


def test_a_resume_tells_a_new_jax_from_a_new_function(tmp_path):
    def study(factor):
        estimator = lambda key, data: (factor * data.seen, data.seen, 9 * data.seen)
        return cj.Study(SMALL.designs, {"own": estimator}, 256)

    assert cj.run_study(study(2), out=tmp_path).rows == cj.run_study(study(2), out=tmp_path).rows
    with pytest.raises(cj.Error, match="a function of your own has changed"):
        cj.run_study(study(3), out=tmp_path)
    edit_manifest(tmp_path, lambda manifest: manifest["versions"].update(jax="0.9.0"))
    edit_manifest(
        tmp_path, lambda manifest: manifest["code"].update({"the analysis 'own'": "other"})
    )
    with pytest.raises(cj.Error, match=r"begun under jax 0\.9\.0, and this is jax 0\.1"):
        cj.run_study(study(2), out=tmp_path)


@pytest.mark.parametrize("failure", [None, errno.ENOLCK, errno.ENOSYS])
def test_a_lock_is_waited_for_aloud_and_not_for_ever(tmp_path, monkeypatch, caplog, failure):
    def refuse(*arguments):
        raise OSError(failure, os.strerror(failure))

    if failure:
        monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / lock.LOCK).touch()
    monkeypatch.setattr(lock, "SECONDS_IN_SILENCE", 0.1)
    monkeypatch.setattr(lock, "SECONDS_IN_ALL", 0.3)
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    holder = rf"process {os.getpid()} on \S+ \(SLURM job 77\)"
    held, finished = threading.Event(), threading.Event()

    def hold():
        with lock.taking_turns(tmp_path):
            held.set()
            finished.wait()

    (rival := threading.Thread(target=hold)).start()
    try:
        assert held.wait(10)
        with pytest.raises(cj.Error, match=f"gave up .* waiting for {holder}") as refusal:
            cj.run_study(SMALL, out=tmp_path)
        assert (f"delete {tmp_path}/.crjax-lock-soft" in str(refusal.value)) == bool(failure)
    finally:
        finished.set()
        rival.join()
    assert re.search(f"Waiting for {holder}", caplog.text)
    assert cj.run_study(SMALL, out=tmp_path).rows == cj.run_study(SMALL).rows
