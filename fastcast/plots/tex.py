"""Text that LaTeX can set: for a Matplotlib style with `text.usetex`, and for the tables of a report."""

import re
import unicodedata

_SPECIAL = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_SYMBOLS = {
    **dict(zip("αβγδεµμνσχ", r"\alpha \beta \gamma \delta \epsilon \mu \mu \nu \sigma \chi".split(), strict=True)),
    **{"ℓ": r"\ell", "±": r"\pm", "×": r"\times", "·": r"\cdot", "−": "-", "≥": r"\geq", "≤": r"\leq", "…": r"\ldots"},
    **{character: f"{{}}^{digit}" for digit, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{"°": r"{}^\circ", "′": "{}'", "√": r"\surd"},
}
_MATHS = re.compile(r"((?<!\\)\$.*?(?<!\\)\$)")


def _character(character: str) -> str:
    """One that plain LaTeX lacks becomes its letter without the accents, or else a question mark."""
    if character in _SYMBOLS:
        return rf"\ensuremath{{{_SYMBOLS[character]}}}"
    if character.isascii() or (character.isalpha() and "À" <= character <= "ÿ" and character not in "ÐÞðþ"):
        return character
    letter = unicodedata.normalize("NFKD", character)[0]
    return letter if letter.isascii() and letter.isalnum() else "?"


def escaped(text: str) -> str:
    """LaTeX that prints this plain text."""
    return "".join(_SPECIAL.get(each) or _character(each) for each in text)


def settable(label: str) -> str:
    """A label that is LaTeX already, but for any raw % and symbols such as σ outside its $maths$."""
    parts = _MATHS.split(label)
    parts[::2] = [re.sub(r"(?<!\\)%", r"\%", "".join(map(_character, words))) for words in parts[::2]]
    return "".join(parts)
