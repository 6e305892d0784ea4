"""Read the model and the options that the commands share."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from .. import models
from .._potential.model import Model, resolve_params
from .._reporting.errors import CtjaxError, InputError, unknown_name


def load_model(name: str) -> Model:
    """A built-in model, or the `model` that a Python file defines."""
    if name in models.__all__:
        return getattr(models, name)
    path = Path(name).expanduser()
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"The model file {name} does not exist.")
        raise unknown_name("model", name, models.__all__)
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, so it can import its helpers
    try:
        namespace = runpy.run_path(str(path), run_name="ctjax_model")
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        place = f"{name}, line {frames[-1].lineno}" if frames else name
        kind = "" if isinstance(error, CtjaxError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from error
    if "model" not in namespace:
        raise InputError(f"{name} defines no `model`. End it with `model = ctjax.Model(V, ...)`.")
    if not isinstance(namespace["model"], Model):
        kind = type(namespace["model"]).__name__
        raise InputError(f"`model` in {name} must be a `ctjax.Model`, not {kind}.")
    return namespace["model"]


def read_settings(model: Model, settings: list[str]) -> dict[str, float]:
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
    resolve_params(model, values)
    return values


def number_or_name(text: str | None) -> Any:
    """An option that is a number or a keyword."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
