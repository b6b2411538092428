"""Keeps the user's names as literal text in every output format."""

from __future__ import annotations

import html
import re

# pdfLaTeX stops at Greek letters and mathematical signs, which names such as "TNF-α" and "age ≥ 65" have.
_SYMBOLS = {
    "αβγδεζηθικλμ": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu",
    "νξπρςστυφχψω": "nu xi pi rho varsigma sigma tau upsilon varphi chi psi omega",
    "ΓΔΘΛΞΠΣΥΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
    "≤≥≠≈∞": "leq geq neq approx infty",
}
_LATEX = str.maketrans(
    {character: "\\" + character for character in "#$%&_{}"}
    | {
        character: rf"\ensuremath{{\{command}}}"
        for characters, commands in _SYMBOLS.items()
        for character, command in zip(characters, commands.split(), strict=True)
    }
    | {character: "{" + character + "}" for character in "[]*"}  # these can continue a preceding \\
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        '"': r"\texttt{\char34}",
    }
)


def printable(text: object) -> str:
    """The text on one line, with control characters spelt out."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def csv_text(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def html_text(text: str) -> str:
    return html.escape(text, quote=False)


def html_block(markup: str) -> str:
    """Wrap markup so that a notebook doesn't read dollar signs in it as mathematics."""
    return f'<div class="mixedsel tex2jax_ignore mathjax_ignore">\n{markup}\n</div>'


def latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX))  # two hyphens would join into a dash
