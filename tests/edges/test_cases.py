"""Whole files through the command.

A case in a TOML file has a file's `text`, or a workbook's `rows`, and a command to `run`. The fits
must match `expect` and carry a `warning` that it names; or the error must hold a word of `refusal`.
"""

import json
import tomllib
from pathlib import Path

import openpyxl
import pytest

from crjax.edges.cli import main

FILES = [Path(__file__).with_name(name) for name in ("cases.toml", "guesses.toml")]
CASES = tomllib.loads("".join(file.read_text("utf-8") for file in FILES))


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_case(case, tmp_path, capsys):
    path = tmp_path / case.get("file", "data.csv")
    if "rows" in case:
        book = openpyxl.Workbook()
        for row in case["rows"]:
            book.active.append(row)
        book.save(path)
    else:
        path.write_text(case["text"], "utf-8")
    verb, *options = case["run"].split()
    try:
        main([verb, str(path), *options, "--json"])
    except SystemExit:
        error = capsys.readouterr().err
        assert any(word in error.lower() for word in case.get("refusal", ())), error
        return

    result = json.loads(capsys.readouterr().out)
    fits = result.get("fits", [result])
    for fit, expected in zip(fits, case["expect"], strict=True):
        found = fit | {"N": fit["estimates"]["N"]["estimate"]}
        assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.6)
    codes = {warning["code"] for part in (result, *fits) for warning in part["warnings"]}
    assert "warning" not in case or codes & set(case["warning"])
