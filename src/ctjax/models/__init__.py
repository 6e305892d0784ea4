"""Built-in models. Each is a short file in the public interface, meant to be copied.

`__all__` lists the `Model`s. `standard_model` is a `Lagrangian`, to be extended.
"""

import importlib as _importlib
import typing as _typing

__all__ = [  # noqa: F822
    "b_minus_l",
    "complex_singlet",
    "cp_two_doublets",
    "dark_su2",
    "dark_u1",
    "high_t",
    "inert_doublet",
    "singlet",
    "singlet_high_t",
    "two_doublets",
    "two_scalar",
]


def __getattr__(name: str) -> _typing.Any:
    """A model is built when it is first used, since deriving its masses takes a moment."""
    if name == "standard_model":
        return _importlib.import_module("._electroweak", __name__).standard_model
    if name not in __all__:
        raise AttributeError(f"There is no built-in model {name!r}. Known: {', '.join(__all__)}.")
    return _importlib.import_module(f"._{name}", __name__).model


def __dir__() -> list[str]:
    return sorted([*__all__, "standard_model"])
