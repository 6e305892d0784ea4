"""The work of a scan, and how it travels to another process.

A `Task` holds the function that turns a point into a row, and so the user's model. `pack` pickles
it, in up to two ways: with the user's modules by name, and with their present contents. `unpack`,
in the worker process, takes the first that gives the sender's model. It judges that by the model's
fingerprint and probes: a hash of its formulas, and its values at fixed places (`identity.py`). The
user's `keep` and `columns` are checked likewise (`function_identity.py`).
"""

import contextlib
import dataclasses
import os
import pickle
import platform
import sys
import sysconfig
import types
from collections.abc import Callable
from pathlib import Path

import jax

from .._compilation.drivers import current_driver
from .._reporting.errors import CtjaxError, InputError
from .function_identity import Functions, hash_functions
from .identity import Identity, software
from .points import Point
from .resources import check_device
from .table import Row

_CACHE_OPTIONS = (
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_min_entry_size_bytes",
    "jax_compilation_cache_dir",
)


@dataclasses.dataclass(frozen=True)
class Task:
    """What a process needs to turn points into rows."""

    solve: Callable[[Point], Row]
    identity: Identity | None = None
    is_batched: bool = False  # whether the points share their calls of kernels
    device: str = "cpu"
    driver: str = dataclasses.field(default_factory=current_driver)  # Workers keep the sender's.
    own_functions: Functions = dataclasses.field(default_factory=dict)  # that `solve` calls

    def hash_own_functions(self) -> dict[str, str]:
        """The hashes by which a worker knows that it has the sender's `keep` and `columns`."""
        if self.identity is None:
            return {}
        return hash_functions(self.own_functions, self.identity.model, is_whole=False)


@dataclasses.dataclass
class _Parcel:
    """A task on its way, with what the worker needs to check that it has arrived unchanged."""

    pickles: list[bytes]  # The worker takes the first that gives it the sender's model.
    cache_options: dict[str, object]
    origin: object
    function_hashes: dict[str, str]
    is_known: bool = False  # whether the model could be read, so that the next two are set
    fingerprint: str | None = None
    probes: dict[str, list[float | None]] = dataclasses.field(default_factory=dict)


def _origin() -> object:
    """The machine and the software. Elsewhere, a number that a module computes may round
    otherwise.
    """
    return platform.node(), software()


def _with_own_modules(task: Task) -> bytes | None:
    """`task` with the user's modules as they are now, and not as a worker would import them."""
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
        return cloudpickle.dumps(task)
    except Exception:
        return None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def pack(task: Task, may_travel: bool) -> bytes:
    """`task` as bytes. If it `may_travel` to another machine, the model's probes go with it."""
    import cloudpickle

    from .. import __version__

    try:
        by_import = cloudpickle.dumps(task)
    except Exception as error:
        also = "".join(f" and {name}" for name in task.own_functions)
        raise InputError(
            f"The model{also} cannot be sent to other processes ({error}). Keep open files and "
            f"locks out of the potential{also}, or scan with `workers=1`."
        ) from error
    pickles = list(dict.fromkeys(filter(None, (by_import, _with_own_modules(task)))))
    parcel = _Parcel(
        # The hashes that a worker checks do not look inside a library's objects, such as a spline
        # that was replaced after the import. So then the present contents go first.
        pickles=pickles[::-1] if task.own_functions else pickles,
        cache_options={name: getattr(jax.config, name) for name in _CACHE_OPTIONS},
        origin=_origin(),
        function_hashes=task.hash_own_functions(),
    )
    if task.identity is not None:
        with contextlib.suppress(Exception):  # If the model cannot be read, each row will say why.
            parcel.fingerprint = task.identity.fingerprint
            if may_travel or parcel.fingerprint is None:
                parcel.probes = task.identity.probes
            parcel.is_known = True
    return pickle.dumps((__version__, pickle.dumps(parcel)))


def _load(pickled: bytes, parcel: _Parcel) -> Task:
    """Unpickle a task, and raise unless its model and its functions are the sender's."""
    try:
        task: Task = pickle.loads(pickled)
        is_alike = parcel.origin == _origin()
        identity = task.identity if parcel.is_known else None
        hashes = task.hash_own_functions()
        differing = [name for name in hashes if hashes[name] != parcel.function_hashes[name]]
        if identity is not None and not identity.matches(
            parcel.fingerprint, parcel.probes, is_alike
        ):
            differing.insert(0, "the model")
    except Exception as error:
        raise CtjaxError(
            f"A worker cannot load the model ({type(error).__name__}: {error}). Every module "
            "that the model uses must be importable on the workers."
        ) from None
    if differing:
        raise CtjaxError(
            f"{differing[0][0].upper()}{differing[0][1:]} is not the same on a worker as here: it "
            "reads a file, or an installed module that was changed after its import. Put those "
            "numbers in `params`."
        )
    return task


def unpack(packed: bytes) -> Task:
    """The inverse of `pack`, in a worker. It gives the sender's model, or raises."""
    from .. import __version__

    version, content = pickle.loads(packed)
    if version != __version__:
        raise CtjaxError(f"A worker has ctjax {__version__}, not {version}. Install the same one.")
    parcel: _Parcel = pickle.loads(content)
    cache = parcel.cache_options["jax_compilation_cache_dir"]
    if cache and not jax.config.values["jax_compilation_cache_dir"] and os.path.isdir(str(cache)):
        for name, value in parcel.cache_options.items():
            jax.config.update(name, value)
    problems = []
    for pickled in parcel.pickles:
        try:
            task = _load(pickled, parcel)
        except CtjaxError as error:
            problems.append(error)
        else:
            check_device(task.device)
            return task
    raise problems[0]
