"""What to say of the parts of CosmoTransitions that are not offered."""

from collections.abc import Callable
from typing import Any

from .._reporting.errors import CtjaxError


class NotOffered(CtjaxError, NotImplementedError):
    """A part of the old interface that has no counterpart."""


def not_offered(name: str, replacement: str) -> Callable[..., Any]:
    """A class that can be imported and passed around, and says what to use once it is called."""

    def refuse(*_: Any, **__: Any) -> Any:
        raise NotOffered(f"ctjax does not offer CosmoTransitions' `{name}`. Use {replacement}.")

    return type(name, (), {"__new__": refuse, "__doc__": f"Not offered: use {replacement}."})


def refusals(table: dict[str, str]) -> Callable[[str], Any]:
    """A module's `__getattr__`, from the replacements for names separated by spaces."""
    known = {
        n: not_offered(n, replacement)
        for names, replacement in table.items()
        for n in names.split()
    }

    def look_up(name: str) -> Any:
        if name not in known:
            raise AttributeError(f"`ctjax.cosmotransitions` has no `{name}` in this module.")
        return known[name]

    return look_up
