"""MkDocs hooks, by which the pages that read well in the repository also make a site."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parents[2]
_ROOT_PAGES = ("README.md", "CONTRIBUTING.md")
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Set the pages at the repository's root beside those of docs/."""
    for name in _ROOT_PAGES:
        text = (_ROOT / name).read_text(encoding="utf-8")
        files.append(File.generated(config, name, content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point links at those pages' place in the site."""
    for name in _ROOT_PAGES:
        markdown = markdown.replace(f"](../{name}", f"]({name}")
    return markdown


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Turn each equation into MathML, which a browser typesets with no script."""

    def as_mathml(equation: re.Match[str]) -> str:
        tag, tex = equation[1], html.unescape(equation[2])
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:  # the converter passes on a command that it does not know
            raise PluginError(f"{page.file.src_uri}: cannot typeset {tex.strip()}")
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return _EQUATION.sub(as_mathml, content)
