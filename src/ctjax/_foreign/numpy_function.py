"""`from_numpy`: a function in NumPy or SciPy, wherever a potential serves.

JAX cannot differentiate NumPy code. So `NumpyFunction` first tries to *trace* it: to record its
operations as a formula that JAX can run (`tracing.py`). If that fails, the function is called as it
is, and its derivatives are finite differences (`differences.py`). The solvers come in through
`prepared`, and a direct call of the function through `__call__`.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Scalar
from .._compilation.staging import Foreign, Opaque, field_scale
from .._compilation.tracers import concrete, is_concrete, is_staging, is_traced
from .._reporting.errors import InputError
from .coupling_steps import Couplings
from .differences import Differences
from .formula import as_function
from .source_code import describe_code
from .tracing import Shapes, Traced, Tracer

_SLOT = object()  # marks where an array stands among the arguments
_NUMBERS = jax.Array | np.ndarray | np.number | complex | float | int


def _is_variable(leaf: object) -> bool:
    """Whether an argument counts as a real input of the formula.

    Floats do, and so does whatever JAX is tracing. Other integers and complex numbers reach the
    function as they are.
    """
    if not isinstance(leaf, _NUMBERS):
        return False
    kind = np.result_type(getattr(leaf, "dtype", type(leaf))).kind
    if kind == "c" and is_traced(leaf):
        raise InputError(
            "A function from `from_numpy` cannot follow a complex argument through `grad`, `jit` "
            "or `vmap`. Pass its real and its imaginary part as two arguments."
        )
    return kind == "f" or is_traced(leaf)


@dataclasses.dataclass(frozen=True)
class _Template:
    """The arguments of a call, with slots in place of the real arrays. φ is the first of those."""

    structure: Any
    leaves: tuple[object, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_thermal: bool  # whether the second slot is for T

    @classmethod
    def split(cls, args: tuple[PyTree, ...], is_thermal: bool) -> tuple["_Template", list[Array]]:
        """The template of some arguments, and the arrays for its slots."""
        leaves, structure = jax.tree.flatten(args)
        arrays = list(filter(_is_variable, leaves))
        on_host = lambda x: np.asarray(x)[()] if isinstance(x, jax.Array) else x
        fixed = tuple(_SLOT if _is_variable(x) else on_host(x) for x in leaves)
        shapes = tuple(map(np.shape, arrays))
        return cls(structure=structure, leaves=fixed, shapes=shapes, is_thermal=is_thermal), arrays

    def filled(self, arrays: Sequence[Array]) -> tuple[PyTree, ...]:
        """Rebuild the arguments, with `arrays` in the slots."""
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if x is _SLOT else x for x in self.leaves])

    @property
    def key(self) -> Hashable:
        """A dictionary key for this template. It uses `id`, so the template must be kept alive."""
        content = lambda x: (np.shape(x), np.asarray(x).dtype, np.asarray(x).tobytes())
        leaves = tuple(content(x) if isinstance(x, _NUMBERS) else id(x) for x in self.leaves)
        return self.structure, leaves, self.shapes, self.is_thermal

    def couplings(self, arrays: Sequence[Array]) -> tuple[Scalar, ...]:
        """The scalars in all arrays but φ and T."""
        rest = arrays[1 + self.is_thermal :]
        return tuple(x for array in rest for x in (array.ravel() if np.ndim(array) else [array]))


class NumpyFunction(Foreign):
    """The result of `from_numpy`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.__name__ = function, getattr(function, "__name__", "The function")
        self._tracer = Tracer(self.__name__)
        self._by_differences: dict[Hashable, Differences] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return NumpyFunction, (self.function,)

    def source_code(self) -> list[str]:
        return describe_code(self.function)

    def _with_counts(self, variables: Sequence[Array], args: PyTree) -> PyTree:
        """`args`, with an integer for each whole number that the function refuses as a float.

        A `Model` holds all its parameters as floats, also one that is passed to `range`.
        """
        leaves, structure = jax.tree.flatten(args)
        if not is_concrete(arrays := [x for x in leaves if isinstance(x, _NUMBERS)]) or not arrays:
            return args
        values = [np.array(concrete(x))[()] if _is_variable(x) else x for x in leaves]
        whole = {i for i, x in enumerate(values) if isinstance(x, float) and x.is_integer()}
        counted = lambda items, places: jax.tree.unflatten(
            structure, [int(values[i]) if i in places else x for i, x in enumerate(items)]
        )

        def is_refused(places: set[int]) -> bool:
            try:
                with np.errstate(all="ignore"):
                    self.function(*(np.array(x)[()] for x in variables), *counted(values, places))
            except Exception as error:
                return isinstance(error, TypeError | IndexError)
            return False

        if not whole or not is_refused(set()) or is_refused(whole):
            return args
        return counted(leaves, {i for i in whole if is_refused(whole - {i})})

    def _trace(self, template: _Template, arrays: list[Array], length: Scalar) -> Traced | None:
        """Trace the function and check the trace at random points. Return None if that fails.

        The trace holds for any arguments, so random values serve for those that JAX is holding
        back.
        """
        rng = np.random.default_rng(0)

        def point(index: int) -> list[np.ndarray]:
            """Every fourth point is of any size, every second is positive, and one is φ = 0."""
            scale = concrete(length) if is_concrete(length) and index % 4 else 1.0
            scale = scale * 10 ** rng.uniform(*((-0.5, 0.5) if index % 4 else (-3, 4)))
            phi = scale * rng.uniform(-1.5, 1.5, template.shapes[0]) * (index != 5)
            drawn = [np.abs(phi) if index % 2 else phi]
            for x, shape in zip(arrays[1:], template.shapes[1:]):
                is_second = len(drawn) == 1
                if is_concrete(x) and not (template.is_thermal and is_second and index % 2):
                    drawn.append(np.asarray(concrete(x), float))
                else:
                    drawn.append(rng.uniform(0.05, 1.5, shape) * (scale if is_second else 1))
            return drawn

        call = lambda copy, *own: copy(self.function)(*template.filled(own))
        return self._tracer.read(call, template.shapes, lambda n: list(map(point, range(n))))

    def _differences(self, template: _Template) -> Differences:
        """Return the finite differences of the function, for arguments of this form."""
        shapes = template.shapes[1 + template.is_thermal :]
        ends = np.cumsum([0, *map(math.prod, shapes)])

        def potential(couplings: Couplings) -> Callable[..., float]:
            rest = [couplings[a:b].reshape(s)[()] for a, b, s in zip(ends, ends[1:], shapes)]
            return lambda *own: self.function(*template.filled([*own, *rest]))

        new = Differences(self.__name__, potential, template.shapes[0], template.is_thermal)
        differences = self._by_differences.setdefault(template.key, new)
        differences.start_afresh()
        return differences

    def prepared(self, shapes: Shapes, args: PyTree, length: Scalar) -> tuple[Callable, PyTree]:
        size = abs(concrete(length)) if is_concrete(length) else np.nan
        variables = [np.full(shape, size, float) for shape in shapes]
        own = self._with_counts(list(map(np.nan_to_num, variables)), args)
        template, arrays = _Template.split((*variables, *own), is_thermal=len(shapes) > 1)
        if (traced := self._trace(template, arrays, length)) is not None:
            return as_function(traced.formula), (*arrays[len(shapes) :], traced.numbers)
        if not shapes[0]:  # A function of T alone, such as `light_dof`, is called as it is.
            return self, args
        return Opaque(self._differences(template)), template.couplings(arrays)

    def __call__(self, phi: Float[Array, " n"], *args: PyTree) -> Scalar:
        phi = jnp.asarray(phi, float) if is_traced(phi) else np.asarray(phi, float)
        args = self._with_counts([concrete(phi) if is_concrete(phi) else np.ones(phi.shape)], args)
        is_thermal = bool(args) and _is_variable(args[0]) and not np.ndim(args[0])
        template, arrays = _Template.split((phi, *args), is_thermal)
        if not is_traced(arrays) and not is_staging():
            given = [np.array(x)[()] if isinstance(x, jax.Array) else x for x in arrays]
            return jnp.asarray(np.real(self.function(*template.filled(given))), float).reshape(())
        if (traced := self._trace(template, arrays, field_scale())) is not None:
            return as_function(traced.formula)(*arrays, traced.numbers)
        variables = arrays[: 1 + is_thermal]
        return self._differences(template)(variables, field_scale(), template.couplings(arrays))


def from_numpy(f: Callable[..., Any]) -> Callable[..., Scalar]:
    """Make a function written in NumPy, SciPy or `math` serve wherever a potential does.

    It is traced, if its traced copy gives its values at many points. Otherwise, as for a compiled
    library, its derivatives are differences, and a warning names the line that prevented tracing.

    Args:
        f: `f(phi, *args)`, at one field point of shape (n,). In a `Model` that is
            `f(phi, T, params)`. Integers and complex numbers in `args` reach it as they are.

    Example:
        >>> V = ctjax.from_numpy(lambda phi: np.sin(phi[0]) ** 2 - 0.2 * phi[0])
        >>> print(f"{ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[3], dim=3).action:.2f}")
        927.94
    """
    if not callable(f):
        raise InputError(f"`from_numpy` takes a function `f(phi, *args)`, not {type(f).__name__}.")
    return f if isinstance(f, NumpyFunction) else NumpyFunction(f)
