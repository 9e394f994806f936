"""The manual's commands and snippets run, each page in order and in a folder of its own.

Blocks marked `console` or `slurm` install or submit things, and are left out. Large counts and maps are cut down.
"""

import ast
import re
import shlex
import tomllib
from pathlib import Path

import pytest

import fastcast
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALLER = {
    r"--sims \d+": "--sims 4",
    r"--draws \d+": "--draws 3",
    r"draws=10\b": "draws=3",
    r"sims=\d+": "sims=3",
    r"--trials \d+": "--trials 5",
    r"trials=\d+": "trials=5",
    r" --workers 2": "",
}


def cut_down(text):
    for pattern, smaller in SMALLER.items():
        text = re.sub(pattern, smaller, text)
    return text


def run_commands(text, cli):
    for line in text.replace("\\\n", " ").splitlines():
        command, _, target = line.partition(" > ")
        program, *arguments = shlex.split(command, comments=True)
        code, out, error = cli(*arguments)
        assert program == "fastcast" and code == 0, (line, error)
        if target:
            Path(target.strip()).write_text(out)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, cli, request, capsys):
    text, names = page.read_text(), {}
    if page.stem == "tutorial":
        request.getfixturevalue("local_templates")
        text = text.replace("cosmology.r=0.005", "cosmology.r=0.005 sky.nside=16 cosmology.lmax=32")
        text = text.replace('"cosmology.lmax": 100', '"cosmology.lmax": 32, "sky.nside": 16')
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "sh":
            run_commands(cut_down(block), cli)
        elif language == "python":
            exec(cut_down(block), names)
            capsys.readouterr()
        elif language == "csv":
            Path("channels.csv").write_text(block)
        elif language == "toml":
            tomllib.loads(block)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_work_in_the_repository(page):
    """`make docs` checks them in the site, with their anchors."""
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
        path = (page.parent / target).resolve()
        assert path.exists() and path.is_relative_to(ROOT.resolve()), target


def test_every_figure_is_shown():
    shown = {name for page in PAGES for name in re.findall(r"figures/([\w.-]+)\)", page.read_text())}
    assert shown == {path.name for path in (ROOT / "docs" / "figures").iterdir()}


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: fastcast\.(\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert set(listed) == set(fastcast.__all__) - {"__version__"}


def test_troubleshooting_quotes_messages_that_exist():
    sources = [*(ROOT / "fastcast").rglob("*.py"), *(ROOT / "kernels").rglob("*.py")]
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_text())))
    strings = "\n".join(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    first_cells = re.findall(r"^\| (.*?) \|", (ROOT / "docs" / "troubleshooting.md").read_text(), re.MULTILINE)
    quoted = [part for quote in re.findall(r"`(.*?)`", " ".join(first_cells)) for part in quote.split(" ... ")]
    assert len(quoted) > 20 and [part for part in quoted if part not in strings] == []
