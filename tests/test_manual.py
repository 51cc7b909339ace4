"""The code in the README and the manual runs, and the reference lists the whole interface."""

import re
import shlex
from pathlib import Path

import pytest

import mdd_dask
from mdd_dask.cli import main
from mdd_dask.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The surveys of these guides take half a minute.
SLOW = dict.fromkeys(("nodes.md", "timelapse.md"), pytest.mark.benchmark)
RUN = [pytest.param(page, marks=SLOW.get(page.name, ())) for page in PAGES]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", RUN, ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines():
            if line.startswith("mdd-dask "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
    # Console blocks name the reader's own files, so they are only parsed.
    for line in re.findall(r"^\$ mdd-dask (.*)", text.replace("\\\n", ""), re.MULTILINE):
        build_parser().parse_args(shlex.split(line, comments=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    text = page.read_text()
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        assert (target := page.parent / (name or page.name)).exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_reference_is_complete():
    text = (ROOT / "docs/reference.md").read_text()
    (commands,) = build_parser()._subparsers._group_actions
    flags = {f for sub in commands.choices.values() for f in sub._option_string_actions}
    sections = dict(part.split("\n", 1) for part in text.split("\n## "))

    def named(section, pattern=r"`(\w[\w-]*)"):
        return set(re.findall(pattern, sections[section], re.MULTILINE))

    assert named("Commands", r"^\| `(\w+)") == set(commands.choices)
    assert set(mdd_dask.__all__) <= named("Functions")
    assert set(mdd_dask.plot.__all__) <= named("Figures")
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text)) == flags - {"-h"} | {"--version"}


@pytest.mark.benchmark
def test_the_survey_of_the_readme_is_called_good(tmp_path):
    assert main(["synth", str(tmp_path / "nodes"), "--model", "rolling"]) == 0
    result = mdd_dask.deconvolve(tmp_path / "nodes", fields="pz", gathers_at="shots")
    assert float(result["expected_score"]) == pytest.approx(21.5, abs=3)
