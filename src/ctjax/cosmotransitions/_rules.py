"""The rule of the old interface: what a script says is honoured, or refused by name.

This module holds the refusals, and the warning for an answer that is known to differ from that of
CosmoTransitions.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from .._reporting.errors import CtjaxError, InputError, unknown_name


class NotOffered(CtjaxError, NotImplementedError):
    """A script asks for something that ctjax cannot honour."""


class UnknownKeyword(InputError, TypeError):
    """A dictionary of options has a key that its function does not take."""


class FailedAssertion(InputError, AssertionError):
    """Bad input for which CosmoTransitions raises `AssertionError`, which scripts may catch."""


class DifferenceWarning(UserWarning):
    """This answer is known to differ from the one that CosmoTransitions gives."""


def warn(message: str) -> None:
    """Issue a `DifferenceWarning` at the line of the script that called ctjax."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ctjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DifferenceWarning, stacklevel=level)


def refuse(what: str, replacement: str) -> NoReturn:
    """Raise `NotOffered`, with what to use instead."""
    raise NotOffered(f"ctjax does not offer {what}. Use {replacement}.")


def not_offered(name: str, replacement: str) -> type:
    """A stand-in that can be imported, subclassed and passed around, and refuses to be called."""

    def call(*_: object, **__: object) -> NoReturn:
        refuse(f"CosmoTransitions' `{name}`", replacement)

    return type(name, (), {"__new__": call, "__doc__": f"Not offered: use {replacement}."})


def refusals(replacements: Mapping[str, str]) -> Callable[[str], type]:
    """A module's `__getattr__`. Each key lists missing names, separated by spaces."""
    stand_ins = {
        name: not_offered(name, replacement)
        for names, replacement in replacements.items()
        for name in names.split()
    }

    def look_up(name: str) -> type:
        if name not in stand_ins:
            raise AttributeError(f"`ctjax.cosmotransitions` has no `{name}` in this module.")
        return stand_ins[name]

    return look_up


def options_of(
    function: Callable[..., object], given: Mapping[str, Any] | None, name: str
) -> dict[str, Any]:
    """The optional arguments of `function`, as the dictionary `given` would set them.

    The defaults are read now, since `setDefaultArgs` may have changed them. `name` is what the
    script calls the dictionary.
    """
    parameters = inspect.signature(function).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    for key in given or {}:
        if key not in defaults:
            raise UnknownKeyword(str(unknown_name(f"key of `{name}`,", key, defaults)))
    return defaults | dict(given or {})


def refuse_replaced(owner: object, originals: Mapping[str, object], caller: str) -> None:
    """Refuse if a script has overridden or patched a function that `caller` would never call."""
    for name, original in originals.items():
        present = getattr(owner, name)
        if getattr(present, "__func__", present) is not original:
            raise NotOffered(
                f"`{name}` has been overridden or replaced, but ctjax's `{caller}` has its own "
                f"solver and would not call it. Leave `{name}` as it is, or run this step with "
                "CosmoTransitions."
            )
