"""A study that is quick to compute and long enough to interrupt."""

import dataclasses
import sys
import time
from pathlib import Path

import crjax as cj

STORED = Path(__file__).parent / "stored"
SMALL = cj.read_study(STORED / "study.toml")
LONG = dataclasses.replace(SMALL, replicates=256 * 300)


def long_study_command(folder, *more):
    """It stores in `folder / "out"`."""
    file = folder / "long.toml"
    file.write_text((STORED / "study.toml").read_text().replace("600", str(LONG.replicates)))
    options = ["--out", folder / "out", "--chunk-size", "256", "--json", *more]
    return [sys.executable, "-m", "crjax", "study", file, *options]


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
