"""A dict with one pandas object a group, each made when it is first read."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, MutableMapping
from typing import Any


class _Place(int):
    """A group's position, standing in for a value that has not been made yet."""


def places(labels: Iterable[Hashable]) -> dict[Hashable, Any]:
    """The unmade entries of a `ByGroup`, which any number of them can share."""
    return {label: _Place(position) for position, label in enumerate(labels)}


class ByGroup(dict[Hashable, Any]):
    """A dict whose values cost nothing until read, so `result.random_effects[g]` is cheap inside a loop.

    It derives from dict because pandas accepts no other mapping as the columns of a frame.
    """

    def __init__(self, entries: dict[Hashable, Any], make: Callable[[int], Any]) -> None:
        super().__init__(entries)
        self._make = make

    def __getitem__(self, label: Hashable) -> Any:
        value = super().__getitem__(label)
        if isinstance(value, _Place):
            value = self[label] = self._make(int(value))
        return value

    def __iter__(self) -> Iterator[Hashable]:
        # With dict's own method here, dict(self) and self.copy() would copy the stand-ins unread.
        return super().__iter__()

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    # dict's methods would hand out the stand-ins; these read through __getitem__.
    get: Any = MutableMapping.get
    items: Any = MutableMapping.items
    values: Any = MutableMapping.values
    popitem: Any = MutableMapping.popitem
    setdefault: Any = MutableMapping.setdefault

    def pop(self, label: Hashable, /, *default: Any) -> Any:
        self.get(label)
        return super().pop(label, *default)
