"""How the work of a scan travels to another process."""

import os
import pickle
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._reporting.errors import CtjaxError, InputError
from .watchdog import Evaluate

_CACHE_OPTIONS = (
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_min_entry_size_bytes",
    "jax_compilation_cache_dir",
)
_ROUNDING = 1e-12  # by which two machines may differ in a number that a module computes


def _with_own_modules(evaluate: Evaluate) -> bytes | None:
    """`evaluate` with the user's modules as they are now, and not as a worker would import them."""
    import cloudpickle

    libraries = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]) + os.sep)
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, types.ModuleType)
        and (file := vars(module).get("__file__") or "").endswith(".py")
        and not (file.startswith(libraries) or "-packages" + os.sep in file)
        and name == module.__name__
        and name not in registered
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(evaluate)
    except Exception:
        return None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def _identity(evaluate: Any) -> Any:
    return evaluate.identity() if hasattr(evaluate, "identity") else None


def _is_same(ours: Any, theirs: Any, same_jax: bool) -> bool:
    """Another JAX traces another program, which then holds the same numbers in another order."""
    if ours is None or theirs is None:
        return ours is theirs
    numbers = [x[1] if same_jax else np.unique(x[1]) for x in (ours, theirs)]
    if numbers[0].shape != numbers[1].shape or (same_jax and ours[0] != theirs[0]):
        return False
    return np.allclose(numbers[0], numbers[1], rtol=_ROUNDING, atol=0, equal_nan=True)


def pack(evaluate: Evaluate) -> bytes:
    """`evaluate` as bytes, with what it computes here, our versions and the compilation cache."""
    import cloudpickle

    from .. import __version__

    try:
        task = cloudpickle.dumps(evaluate)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to other processes ({error}). Keep open files and locks "
            "out of the potential, or scan with `workers=1`."
        ) from error
    options = {name: getattr(jax.config, name) for name in _CACHE_OPTIONS}
    tasks = dict.fromkeys(filter(None, (task, _with_own_modules(evaluate))))
    return pickle.dumps((__version__, options, list(tasks), jax.__version__, _identity(evaluate)))


def unpack(packed: bytes) -> Evaluate:
    """The inverse of `pack`, in a worker. It gives the sender's model, or raises."""
    from .. import __version__

    version, options, tasks, *sent = pickle.loads(packed)
    if version != __version__:
        raise CtjaxError(f"A worker has ctjax {__version__}, not {version}. Install the same one.")
    cache = options["jax_compilation_cache_dir"]
    if cache and not jax.config.values["jax_compilation_cache_dir"] and os.path.isdir(cache):
        for name, value in options.items():
            jax.config.update(name, value)
    problems = []
    for task in tasks:
        try:
            evaluate = pickle.loads(task)
        except Exception as error:
            problems.append(
                f"A worker cannot load the model ({type(error).__name__}: {error}). Every module "
                "that the model uses must be importable on the workers."
            )
            continue
        if _is_same(_identity(evaluate), sent[1], sent[0] == jax.__version__):
            return evaluate
        problems.append(
            "The model is not the same on a worker as here: it reads a file, or an installed "
            "module that was changed after its import. Put those numbers in `params`."
        )
    raise CtjaxError(problems[0])
