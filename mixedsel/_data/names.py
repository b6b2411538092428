"""Names for terms and columns that are unique, and never that of the intercept."""

from __future__ import annotations

from collections.abc import Collection, Iterable

_INTERCEPT = "Intercept"


def unique_names(names: list[str], first: Iterable[int] = ()) -> list[str]:
    """Number repeated names `a.1`, `a.2` and so on. The places in `first` have first claim to theirs."""
    taken = set(names)
    if len(taken) == len(names):
        return names
    owners = {names[place]: place for place in first}
    unique = list(names)
    for place, name in enumerate(names):
        if owners.setdefault(name, place) != place:
            unique[place] = _numbered(name, taken)
            taken.add(unique[place])
    return unique


def effect_names(names: list[str], first: Iterable[int]) -> list[str]:
    """Like `unique_names`, and a column called Intercept keeps its backticks."""
    if not "".join(names).isascii():
        names = list(map(encodable, names))
    if _INTERCEPT in names:
        names = [f"`{name}`" if name == _INTERCEPT else name for name in names]
    return unique_names(names, first)


def encodable(text: str) -> str:
    """The text with its undecodable bytes, which Python holds as lone surrogates, spelt out."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _numbered(name: str, taken: Collection[str]) -> str:
    number = 1
    while f"{name}.{number}" in taken:
        number += 1
    return f"{name}.{number}"
