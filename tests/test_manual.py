"""The manual's commands and snippets run, each page in order and in a folder of its own.

Blocks marked `console` or `slurm` install or submit things, and are left out. Large counts and maps are cut down.
"""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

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
        elif language == "toml":
            tomllib.loads(block)
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target
    assert "shared" not in re.findall(r"\.\./(\w+)", text)
