"""`from_numpy`: a function in NumPy or SciPy, wherever a potential serves."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.staging import Foreign, Opaque, field_scale
from .._compilation.tracers import concrete, is_concrete, is_staging, is_traced
from .._reporting.errors import InputError
from .._reporting.progress import LOGGER
from .batches import Batches
from .differences import Differences
from .formula import Traced, in_jax, trace, verify
from .recording import Untraceable

_FIRST_CHECKS, _LATER_CHECKS = 48, 4  # points, for a new formula and for new numbers in it


class Route:
    """Traces a function if its copy can be verified, and says once which way was taken."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._said: set[str] = set()
        self._verified: set[int] = set()
        self._has_differed = False

    def _say(self, log: Callable[[str], None], sentence: str) -> None:
        if sentence not in self._said:
            self._said.add(sentence)
            log(f"{self.name} {sentence}")

    def read(
        self,
        call: Callable[..., Any],
        shapes: Sequence[tuple[int, ...]],
        points: Callable[[int], Sequence[Any]],
    ) -> Traced | None:
        """The trace of `call(copy, *arrays)`, or None. `points(count)` are where to check it."""
        if self._has_differed:
            return None
        try:
            traced = trace(call, shapes)
            is_known = hash(traced.formula) in self._verified
            self._has_differed = True
            original = functools.partial(call, lambda f: f)
            verify(traced, original, points(_LATER_CHECKS if is_known else _FIRST_CHECKS))
            self._has_differed = False
        except Untraceable as cause:
            self._say(
                LOGGER.warning, f"is differentiated by differences, which is slower: {cause}."
            )
            return None
        self._verified.add(hash(traced.formula))
        self._say(LOGGER.info, "was traced, and its copy gives its values.")
        return traced


def _is_number(leaf: Any) -> bool:
    is_numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | float | int)
    return is_numeric and not isinstance(leaf, bool)


class _Call:
    """The arguments of a call, as arrays and as what holds them."""

    def __init__(self, args: tuple[Any, ...]) -> None:
        leaves, structure = jax.tree.flatten(args)
        self.structure: Any = structure
        self.arrays = [leaf for leaf in leaves if _is_number(leaf)]
        self.others = tuple(_Call if _is_number(leaf) else leaf for leaf in leaves)
        self.shapes = tuple(map(np.shape, self.arrays))
        self.is_thermal = len(args) > 1 and _is_number(args[1]) and not np.ndim(args[1])

    def filled(self, arrays: Sequence[Any]) -> Any:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if x is _Call else x for x in self.others])

    @property
    def couplings(self) -> list[Any]:
        """The scalars in all arguments but φ and T."""
        rest = self.arrays[1 + self.is_thermal :]
        return [x for array in rest for x in (array.ravel() if np.ndim(array) else [array])]


class NumpyFunction(Foreign):
    """The result of `from_numpy`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.__name__ = function, getattr(function, "__name__", "The function")
        self._route = Route(f"`{self.__name__}`")
        self._by_differences: dict[Any, tuple[Differences, Batches]] = {}

    def __reduce__(self) -> Any:
        return NumpyFunction, (self.function,)

    def _trace(self, call: _Call, length: Any) -> Traced | None:
        """A formula holds for any arguments, so those that are not known yet are drawn."""
        rng = np.random.default_rng(0)

        def point(index: int) -> list[Any]:
            scale = concrete(length) if is_concrete(length) and index % 4 else 1.0
            scale = scale * 10 ** rng.uniform(*((-0.5, 0.5) if index % 4 else (-3, 4)))
            drawn = [scale * rng.uniform(-1.5, 1.5, call.shapes[0]) * (index != 5)]
            drawn[0] = np.abs(drawn[0]) if index % 2 else drawn[0]
            for x, shape in zip(call.arrays[1:], call.shapes[1:]):
                if is_concrete(x) and not (call.is_thermal and len(drawn) == 1 and index % 2):
                    drawn.append(np.asarray(concrete(x), float))
                else:
                    drawn.append(rng.uniform(0.05, 1.5, shape) * (scale if len(drawn) == 1 else 1))
            return drawn

        run = lambda copy, *arrays: copy(self.function)(*call.filled(arrays))
        return self._route.read(run, call.shapes, lambda count: list(map(point, range(count))))

    def _differences(self, call: _Call) -> Differences:
        key = (call.structure, call.shapes, tuple(map(id, call.others)))
        if key not in self._by_differences:
            batches, shapes = (
                Batches(call.shapes[0], call.is_thermal),
                call.shapes[1 + call.is_thermal :],
            )
            ends, call.arrays = np.cumsum([0, *map(math.prod, shapes)]), []

            def table(x: np.ndarray, couplings: np.ndarray) -> np.ndarray:
                rest = [couplings[a:b].reshape(s)[()] for a, b, s in zip(ends, ends[1:], shapes)]
                return batches(lambda *own: self.function(*call.filled([*own, *rest])), x)

            n = int(np.prod(call.shapes[0]))
            self._by_differences[key] = Differences(table, n, call.is_thermal), batches
        differences, batches = self._by_differences[key]
        batches.forget()
        return differences

    def prepared(self, shapes: Any, args: Any, length: Any) -> tuple[Any, Any]:
        unknown = [np.nan * np.ones(shape) for shape in shapes]
        call = _Call((*unknown, *args))
        fixed = len(shapes)
        call.arrays[:fixed] = (
            [abs(length) * np.ones(shape) for shape in shapes] if is_concrete(length) else unknown
        )
        if (traced := self._trace(call, length)) is not None:
            return in_jax(traced.formula), (*call.arrays[fixed:], traced.numbers)
        if not shapes[0]:
            return self, args
        call.is_thermal = fixed > 1
        couplings = call.couplings
        return Opaque(self._differences(call)), tuple(couplings)

    def __call__(self, phi: Any, *args: Any) -> Any:
        phi = jnp.asarray(phi, float) if is_traced(phi) else np.asarray(phi, float)
        call = _Call((phi, *args))
        if not is_traced(call.arrays) and not is_staging():
            given = [np.array(x)[()] if isinstance(x, jax.Array) else x for x in call.arrays]
            return jnp.asarray(np.real(self.function(*call.filled(given))), float).reshape(())
        if (traced := self._trace(call, field_scale())) is not None:
            return in_jax(traced.formula)(*call.arrays, traced.numbers)
        variables, couplings = call.arrays[: 1 + call.is_thermal], call.couplings
        return self._differences(call)(variables, field_scale(), couplings)


def from_numpy(f: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function written in NumPy, SciPy or `math` serve wherever a potential does.

    It is traced, if its traced copy gives its values at many points. Otherwise, as for a compiled
    library, its derivatives are differences, and a warning names the line that prevented tracing.

    Args:
        f: `f(phi, *args)`, at one field point of shape (n,). In a `Model` that is
            `f(phi, T, params)`.

    Example:
        >>> V = ctjax.from_numpy(lambda phi: np.sin(phi[0]) ** 2 - 0.2 * phi[0])
        >>> print(f"{ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[3], dim=3).action:.2f}")
        927.94
    """
    if not callable(f):
        raise InputError(f"`from_numpy` takes a function `f(phi, *args)`, not {type(f).__name__}.")
    return f if isinstance(f, NumpyFunction) else NumpyFunction(f)
