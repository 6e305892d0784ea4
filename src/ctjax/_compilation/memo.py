"""Remember what was costly to build, under a name that says all that it depends on."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")
_memos: list["Memo"] = []


class Memo(Generic[Value]):
    """The values that were used last. Unlike `functools.lru_cache`, it keeps no ingredients."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values: collections.OrderedDict[Hashable, Value] = collections.OrderedDict()
        _memos.append(self)

    def get(self, name: Hashable, build: Callable[[], Value]) -> Value:
        """The value of this name, which `build` makes if it is not known."""
        with self._lock:
            value = self._values.pop(name, None)
            if value is not None:
                self._values[name] = value
                return value
        value = build()
        with self._lock:
            self._values[name] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)
        return value


def forget_all() -> None:
    """Empty every `Memo`."""
    for memo in _memos:
        memo._values.clear()
