"""What spares a user of the command the wait, and what is shown during it."""

import io
import os
import pwd
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import crjax as cj
from crjax.drivers.common import activity, cache, compiling
from crjax.edges.cli import commands, main, outline, waiting

BEARS = cj.read("bears")


@pytest.mark.quick
def test_the_outline_is_that_of_the_commands(capsys):
    assert outline.FILE.read_text("utf-8") == outline.of(commands.crjax), "run `make outline`"
    for arguments in [["--help"], *([name, "-h"] for name in commands.crjax.commands)]:
        commands.crjax.main(arguments, "crjax", standalone_mode=False)
        real = capsys.readouterr().out
        assert outline.answers(arguments) and capsys.readouterr().out == real
    assert not outline.answers(["fit", "bears", "--model", "M0"])
    with pytest.raises(click.NoSuchOption):
        outline.answers(["fit", "bears", "--modl", "M0"])


@pytest.mark.parametrize(("line", "code"), [("fit -h", 0), ("--version", 0), ("fit a --modl b", 2)])
def test_help_and_typing_errors_import_no_jax(line, code):
    command = [sys.executable, "-X", "importtime", "-m", "crjax", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == code and " click" in done.stderr and " jax" not in done.stderr


def keep_jax_cache_in(folder):
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


@pytest.fixture
def builds(monkeypatch):
    """A function that fits as a new process would, and says how many programs it had to build."""
    built, build = [], compiling.build
    monkeypatch.setattr(compiling, "build", lambda one: built.append(one) or build(one))
    monkeypatch.setattr(compiling, "_remembered", compiling._Once)

    def fit(folder, model=cj.Chapman(), data=cj.Counts([16, 11], [0, 4]), size=17 * 16 / 5 - 1):
        built.clear()
        with cache.kept_in(folder):
            assert cj.fit(model, data).estimates["N"]["estimate"] == pytest.approx(size)
        return len(built)

    shared_by_the_tests = jax.config.values["jax_compilation_cache_dir"]
    keep_jax_cache_in(None)
    yield fit
    keep_jax_cache_in(shared_by_the_tests)


def test_nothing_is_kept_that_may_have_come_from_the_cache_of_jax(builds, tmp_path):
    keep_jax_cache_in(str(tmp_path / "jax"))
    assert [builds(tmp_path / "crjax") for _ in range(2)] == [1, 1]


def test_a_program_serves_other_data_until_a_version_changes(builds, tmp_path, monkeypatch):
    folder = tmp_path / "new" / "crjax"
    assert builds(folder) == 1 and folder.stat().st_mode & 0o077 == 0
    assert builds(folder, data=cj.Counts([9, 8], [0, 1]), size=49) == 0
    assert builds(folder, cj.Petersen(), size=60) == 1
    for module, name, value in [
        (cache.jaxlib, "__version__", "0.0.1"),
        (cache, "_source", lambda: b"edited"),
        (cache, "_processor", lambda: "another"),
    ]:
        monkeypatch.setattr(module, name, value)
        assert (builds(folder), builds(folder)) == (1, 0)


def test_damage_and_a_folder_that_will_not_do_cost_only_time(builds, tmp_path):
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(builds, [tmp_path] * 2))
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        entry.write_bytes(damaged)
        assert (builds(tmp_path), builds(tmp_path)) == (1, 0)
    assert builds(entry / "not a folder") == 1
    assert builds(Path("~/no home")) == 1 and not Path("~").exists()
    tmp_path.chmod(0o777)
    assert builds(tmp_path) == 1


def test_the_oldest_entries_go_and_a_users_own_code_is_never_kept(builds, tmp_path, monkeypatch):
    class Mine(cj.Chapman):
        pass

    assert builds(tmp_path, Mine()) == 1 and not list(tmp_path.iterdir())
    (old := tmp_path / "old").write_bytes(bytes(10**6))
    os.utime(old, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 10**6)
    assert (builds(tmp_path), builds(tmp_path)) == (1, 0) and not old.exists()


@pytest.mark.parametrize("switch", ["", "1"])
def test_only_the_command_keeps_programs_unless_told_not_to(switch, builds, tmp_path, monkeypatch):
    monkeypatch.setattr(commands, "user_cache_path", lambda *_, **__: tmp_path)
    monkeypatch.setenv("CRJAX_NO_CACHE", switch)
    main(["fit", "bears", "--model", "chapman"])
    cj.fit(cj.Petersen(), BEARS)
    assert len(list(tmp_path.iterdir())) == (not switch)


@pytest.mark.parametrize("on_a_terminal", [True, False])
def test_a_wait_is_told_on_a_terminal_and_wiped(on_a_terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: on_a_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(waiting, "SECONDS_IN_SILENCE", 0)
    with activity.doing("compiling Mh"), waiting.shown():
        while on_a_terminal and not screen.getvalue():
            time.sleep(0.01)
        waiting.echo("the answer", err=True)
    *lines, last = screen.getvalue().split("\r")
    assert last == "the answer\n" and any("compiling Mh" in line for line in lines) == on_a_terminal
    assert not lines or lines[-1].isspace()


def test_a_user_without_a_home_only_lacks_the_cache(monkeypatch, capsys):
    def unknown(uid):
        raise KeyError(uid)

    for name in ("HOME", "XDG_CACHE_HOME", "CRJAX_NO_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(pwd, "getpwuid", unknown)
    main(["fit", "bears", "--model", "chapman"])
    assert "N is about" in capsys.readouterr().out


def test_only_its_user_can_read_the_cache(builds, tmp_path):
    tmp_path.chmod(0o755)
    builds(tmp_path)
    assert [path.stat().st_mode & 0o777 for path in (tmp_path, *tmp_path.iterdir())] == [
        0o700,
        0o600,
    ]


def test_another_version_of_the_backend_is_another_entry(builds, tmp_path, monkeypatch):
    cpu, *_ = jax.devices("cpu")
    assert cpu.client.platform_version in cache._backend(cpu)
    builds(tmp_path)
    monkeypatch.setattr(cache, "_backend", lambda device: ("cpu", "later"))
    assert (builds(tmp_path), builds(tmp_path)) == (1, 0)
