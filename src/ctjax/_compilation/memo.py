"""Remember what was costly to build, under a name that says all that it depends on."""

import itertools
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")
_memos: list["Memo"] = []
_clock = itertools.count()


class _Entry(Generic[Value]):
    def __init__(self, value: Value) -> None:
        self.value, self.last_used = value, next(_clock)


class Memo(Generic[Value]):
    """A cache of the `size` values that were used last.

    Unlike `functools.lru_cache`, it keeps only a value's name, and not what it was built from.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: dict[Hashable, _Entry[Value]] = {}
        _memos.append(self)

    def get(self, name: Hashable, build: Callable[[], Value]) -> Value:
        """The value of this name, which `build` makes if it is not known."""
        if (entry := self._entries.get(name)) is None:
            entry = self._entries[name] = _Entry(build())
            if len(self._entries) > self._size:
                oldest, _ = min(list(self._entries.items()), key=lambda item: item[1].last_used)
                self._entries.pop(oldest, None)
        entry.last_used = next(_clock)
        return entry.value


def forget_all() -> None:
    """Empty every `Memo`."""
    for memo in _memos:
        memo._entries.clear()
