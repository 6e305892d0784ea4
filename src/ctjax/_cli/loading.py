"""Read the model and the options that the commands share."""

import argparse
import importlib.util
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import cosmotransitions, models
from .._foreign.potential_class import default_couplings, from_cosmotransitions, is_potential_class
from .._potential.model import Model
from .._reporting.errors import CtjaxError, InputError, unknown_name

_FILE_MODULE = "ctjax_model"


def _offer_old_package() -> None:
    """Let a file import `cosmoTransitions` where that is not installed."""
    if "cosmoTransitions" not in sys.modules and not importlib.util.find_spec("cosmoTransitions"):
        sys.modules["cosmoTransitions"] = cosmotransitions
        for part in cosmotransitions.__all__:
            sys.modules[f"cosmoTransitions.{part}"] = getattr(cosmotransitions, part)


def _run_file(name: str, path: Path) -> dict[str, Any]:
    """The names that a model file defines. An error in it is told with its line."""
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, so it can import its helpers
    if b"cosmoTransitions" in path.read_bytes():
        _offer_old_package()
    try:
        return runpy.run_path(str(path), run_name=_FILE_MODULE)
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        place = f"{name}, line {frames[-1].lineno}" if frames else name
        kind = "" if isinstance(error, CtjaxError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from error


def _choose(name: str, namespace: dict[str, Any], chosen: str | None) -> Any:
    """What `--class` names, or else `model`, or else the file's only class."""
    classes = [
        key
        for key, item in namespace.items()
        if isinstance(item, type) and is_potential_class(item) and item.__module__ == _FILE_MODULE
    ]
    if chosen is not None and chosen not in namespace:
        raise unknown_name(f"class in {name}", chosen, classes)
    is_instance = is_potential_class(namespace.get("model")) and "model" not in classes
    if chosen is not None or isinstance(namespace.get("model"), Model) or is_instance:
        return namespace[chosen or "model"]
    if len(classes) > 1:
        raise InputError(f"{name} defines {', '.join(classes)}. Choose one with --class NAME.")
    if not classes and "model" in namespace:
        kind = type(namespace["model"]).__name__
        raise InputError(f"`model` in {name} must be a `ctjax.Model`, not {kind}.")
    if not classes:
        raise InputError(
            f"{name} defines no `model`. End it with `model = ctjax.Model(V, ...)`, or define a "
            "subclass of `generic_potential`."
        )
    return namespace[classes[0]]


def load_model(
    name: str, chosen: str | None = None, given: Mapping[str, float] | None = None
) -> Model:
    """A built-in model, or that of a Python file. `given` may complete a class's keywords."""
    if name in models.__all__ and chosen is None:
        return getattr(models, name)
    path = Path(name).expanduser()
    if not path.is_file():
        if path.suffix or len(path.parts) > 1 or chosen is not None:
            raise InputError(f"The model file {name} does not exist.")
        raise unknown_name("model", name, models.__all__)
    source = _choose(name, _run_file(name, path), chosen)
    if isinstance(source, Model):
        return source
    return from_cosmotransitions(source, dict(given or {}) | default_couplings(source))


def read_settings(settings: list[str]) -> dict[str, float]:
    """The values of `--set NAME=VALUE`."""
    values: dict[str, float] = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        if name in values:
            raise InputError(f"--set gives {name!r} twice.")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"Cannot read --set {setting!r}. Write NAME=NUMBER.") from None
    return values


def number_or_name(text: str) -> float | str:
    """An option that is a number or a keyword."""
    try:
        return float(text)
    except ValueError:
        return text


def add_rate_arguments(add: Callable[..., object]) -> None:
    """The options that say when bubbles nucleate."""
    add("--criterion", help="a value of S3/T (default 140), 'rate' or 'integral'")
    add("--prefactor", choices=["one-loop"], help="put the determinant into the rate")


def chosen_criterion(args: argparse.Namespace) -> float | str:
    """`--criterion`. By default S₃/T = 140, or the rate if `--prefactor` is given."""
    return number_or_name(args.criterion or ("rate" if args.prefactor else "140"))
