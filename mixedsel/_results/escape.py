"""Keeps the user's names as literal text in every output format."""

from __future__ import annotations

import html

_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {character: "{" + character + "}" for character in "[]*"}  # these can continue a preceding \\
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
    }
)


def printable(text: object) -> str:
    """The text on one line, with control characters spelt out."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def html_text(text: str) -> str:
    return html.escape(text, quote=False)


def html_block(markup: str) -> str:
    """Wrap markup so that a notebook doesn't read dollar signs in it as mathematics."""
    return f'<div class="mixedsel tex2jax_ignore mathjax_ignore">\n{markup}\n</div>'


def latex_text(text: str) -> str:
    return text.translate(_LATEX)
