"""A dict with one pandas object a group, each made when it is first read."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, MutableMapping
from typing import Any


class _Place(int):
    """A group's position, standing in for a value that has not been made yet."""


def places(labels: Iterable[Hashable]) -> dict[Hashable, Any]:
    """The unmade entries of a `ByGroup`, which any number of them can share."""
    return {label: _Place(position) for position, label in enumerate(labels)}


class ByGroup(MutableMapping, dict):  # type: ignore[misc]
    """A dict whose values cost nothing until read, so `result.random_effects[g]` is cheap inside a loop.

    It derives from dict because pandas accepts no other mapping as the columns of a frame. The methods of
    `MutableMapping` come first and all read through `__getitem__`.
    """

    def __init__(self, entries: dict[Hashable, Any], make: Callable[[int], Any]) -> None:
        dict.__init__(self, entries)
        self._make = make

    def __getitem__(self, label: Hashable) -> Any:
        value = dict.__getitem__(self, label)
        if isinstance(value, _Place):
            value = self[label] = self._make(int(value))
        return value

    def __iter__(self) -> Iterator[Hashable]:
        # Not dict's own method: seeing that, dict(self) would copy the stand-ins without reading them.
        return dict.__iter__(self)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    __setitem__ = dict.__setitem__
    __delitem__ = dict.__delitem__
    __contains__ = dict.__contains__
    __len__ = dict.__len__
    __reversed__ = dict.__reversed__
    keys = dict.keys
    clear = dict.clear
