"""What is done to a chunk of points, and how that travels to another process."""

import os
import pickle
import threading
from collections.abc import Callable

import jax

from .._reporting.errors import CtjaxError, InputError
from .points import Columns
from .table import Row, error_row

Evaluate = Callable[[Columns], list[Row]]

_CACHE_OPTIONS = (
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_min_entry_size_bytes",
    "jax_compilation_cache_dir",
)
_KEPT_TASKS = 4
_loaded: dict[bytes, Evaluate] = {}
_loading = threading.Lock()


def evaluate_safely(evaluate: Evaluate, chunk: Columns) -> list[Row]:
    """A row for each point of `chunk`. An exception costs only the point that raises it."""
    count = len(next(iter(chunk.values())))
    try:
        return evaluate(chunk)
    except Exception as error:
        if count == 1:
            return [error_row(error)]
    singles = ({name: values[i : i + 1] for name, values in chunk.items()} for i in range(count))
    return [evaluate_safely(evaluate, single)[0] for single in singles]


def pack(evaluate: Evaluate) -> bytes:
    """`evaluate` as bytes, with this process's version and compilation cache."""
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
    return pickle.dumps((__version__, options, task))


def unpack(packed: bytes) -> Evaluate:
    """The inverse of `pack`, in a worker."""
    from .. import __version__

    version, options, task = pickle.loads(packed)
    if version != __version__:
        raise CtjaxError(f"A worker has ctjax {__version__}, not {version}. Install the same one.")
    cache = options["jax_compilation_cache_dir"]
    if cache and not jax.config.values["jax_compilation_cache_dir"] and os.path.isdir(cache):
        for name, value in options.items():
            jax.config.update(name, value)
    try:
        return pickle.loads(task)
    except Exception as error:
        raise CtjaxError(
            f"A worker cannot load the model ({type(error).__name__}: {error}). Every module "
            "that the model uses must be importable on the workers."
        ) from None


def run_packed(packed: bytes, chunk: Columns) -> list[Row]:
    """Evaluate a chunk in a long-lived worker, which unpacks and so compiles each task once."""
    with _loading:
        evaluate = _loaded.get(packed)
        if evaluate is None:
            while len(_loaded) >= _KEPT_TASKS:
                del _loaded[next(iter(_loaded))]
            evaluate = _loaded[packed] = unpack(packed)
            # The worker's other threads wait for this compilation instead of repeating it.
            return evaluate_safely(evaluate, chunk)
    return evaluate_safely(evaluate, chunk)
