"""The presets and commented set-ups that the command line prints. Nothing heavy is imported."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

from ..support.errors import choice

_DATA = files("fastcast") / "data"


@cache
def presets() -> dict[str, dict[str, Any]]:
    """The tables of data/presets.toml, by name."""
    return tomllib.loads((_DATA / "presets.toml").read_text("utf-8"))


def example_names() -> list[str]:
    """What `fastcast example` takes."""
    return sorted(each.name.removesuffix(".toml") for each in (_DATA / "examples").iterdir()) + list(presets())


def example(name: str) -> str:
    """A set-up by its name. That of a preset describes its survey, on the synthetic sky."""
    if choice("example", name, example_names()) not in presets():
        return (_DATA / "examples" / f"{name}.toml").read_text("utf-8")
    preset = presets()[name]
    survey = (_DATA / "surveys" / f"{preset.get('mode_of', name)}.toml").read_text("utf-8").replace("PRESET", name)
    return f"# {preset['title']}.\n# Channels: {preset['source']}.\n{survey}\n{foregrounds_text()}"


def foregrounds_text() -> str:
    """The tables of the synthetic sky, which end the set-up of a survey."""
    return (_DATA / "surveys" / "foregrounds.toml").read_text("utf-8")


def presets_text() -> str:
    """What `fastcast presets` prints."""
    lines = []
    for name, preset in presets().items():
        nu = preset["channels"]["frequency"]
        lines += [f"{name:24}{preset['title']}: {len(nu)} channels, {min(nu)} to {max(nu)} GHz"]
        lines += [f"{'':24}Source: {preset['source']}"]
    return "\n".join([*lines, "", f"`fastcast example NAME` prints a set-up for: {', '.join(example_names())}"])
