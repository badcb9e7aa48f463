"""Every Python example in the manual runs, with JAX's default settings."""

import re
from pathlib import Path

import matplotlib
import pytest
from checks import as_a_user

import crjax as cj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    text = page.read_text()
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", text, re.DOTALL):
        if language == "toml":
            Path("study.toml").write_text(code)
            assert cj.read_study("study.toml").designs
            continue
        with as_a_user():
            exec(code, {})
    assert [
        link for link in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / link).exists()
    ] == []


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in cj.__all__ if not re.search(rf"\b{name}\b", text)] == []
