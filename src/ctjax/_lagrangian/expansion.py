"""Multiply a traced function out into a polynomial in some of its arguments, the fields.

Whatever the other arguments give that is no polynomial in them, such as a root or a ratio, becomes
one more variable. Those and the other arguments are the couplings, numbered from `COUPLINGS`.

For example, `lam * (h**2 - v**2) ** 2` becomes lam h⁴ − 2 lam v² h² + lam v⁴, from which the masses
follow by exact differentiation. The input is a *tape*, the list of operations that JAX recorded for
the function, in which each value has a numbered *slot* (`_compilation/tape.py`). `Expansion`
carries those operations out again, on NumPy arrays whose entries are `Polynomial`s. Such an array
is called *symbolic*. JAX's word for one operation is an *equation*.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Array, Scalar
from .._compilation.host_operations import in_numpy
from .._compilation.tape import Step, Tape, run_part
from .._compilation.tracers import is_traced, now
from .polynomial import Polynomial, as_polynomial, total, variable

COUPLINGS = 1 << 20
_LONGEST_NAME = 36
# These only move entries about. Each has its data as its first so many inputs, or as all.
_MOVES = {
    "slice": 1, "squeeze": 1, "reshape": 1, "transpose": 1, "broadcast_in_dim": 1, "rev": 1,
    "split": 1, "unstack": 1, "dynamic_slice": 1, "gather": 1, "copy": 1, "tile": 1, "pad": 2,
    "dynamic_update_slice": 2, "concatenate": None, "stack": None,
}  # fmt: skip

Equation: TypeAlias = Any  # one operation of a trace, in JAX's own record
Value: TypeAlias = Any  # an array of numbers or of polynomials, or a `_Root` of one


class NotPolynomial(Exception):
    """The operation of this name is applied to a field."""


class PastTheEnd(Exception):
    """An index lies outside an axis of some `length`, of an array made of the tape's `inputs`."""

    def __init__(self, length: int, inputs: list[int]) -> None:
        self.length, self.inputs = length, inputs


def _overrun_axis(equation: Equation, args: list[Value]) -> int | None:
    """The length of an axis that an index overruns. JAX would take the last entry in silence."""
    name, p = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        windows = list(zip(args[1:], p["slice_sizes"], equation.invars[0].aval.shape))
    elif name.startswith(("gather", "scatter")) and p["mode"] != jax.lax.GatherScatterMode.CLIP:
        shape, numbers = equation.invars[0].aval.shape, p["dimension_numbers"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        sizes = p.get("slice_sizes", (1,) * len(shape))
        windows = [(args[1][..., k], sizes[axis], shape[axis]) for k, axis in enumerate(axes)]
    else:
        return None
    for start, size, length in windows:
        if not _is_symbolic(start) and np.any((start < 0) | (start + size > length)):
            return length
    return None


class _Root(NamedTuple):
    """The value √square, as from `abs(H)`. It is no polynomial, but its even powers are."""

    square: np.ndarray


def _each(function: Callable[..., object], *arrays: Value) -> np.ndarray:
    """Apply `function` entry by entry, and return an array of objects."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _is_symbolic(value: Value) -> bool:
    return isinstance(value, _Root) or value.dtype == object


def _run(equation: Equation, args: Sequence[Value]) -> list[np.ndarray]:
    """Carry out an operation on plain numbers: in NumPy if it can, and otherwise in JAX."""
    if (results := in_numpy(equation, list(args))) is not None:
        return results
    with now():
        found = equation.primitive.bind(*map(jnp.asarray, args), **equation.params)
    return list(map(np.asarray, found if equation.primitive.multiple_results else [found]))


def _moved(equation: Equation, args: list[Value], is_data: list[bool]) -> list[np.ndarray]:
    """Carry out an operation that only moves entries: number them, and see where the numbers go."""
    entries, numbered = [0], []
    for array, moves, atom in zip(args, is_data, equation.invars):
        numbers = len(entries) + np.arange(array.size).reshape(array.shape)
        numbered.append(numbers.astype(atom.aval.dtype) if moves else array)
        entries += list(array.flat) * moves
    pool = _each(as_polynomial, np.fromiter(entries, object))
    return [
        np.asarray(pool[np.real(found).astype(int)], object) for found in _run(equation, numbered)
    ]


def _summed(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    rows = np.moveaxis(array, axes, range(-len(axes), 0))
    found = np.empty(rows.shape[: rows.ndim - len(axes)], object)
    for index in np.ndindex(found.shape):
        found[index] = total(np.ravel(rows[index]))
    return found


def _dot(a: np.ndarray, b: np.ndarray, dimensions: tuple) -> np.ndarray:
    """JAX's `dot_general` for polynomials. `dimensions` names the summed and the batch axes."""
    sides = []
    for array, summed, batch in zip((a, b), *dimensions):
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sides.append((array.transpose(*batch, *free, *summed), len(batch), len(free)))
    (a, shared, left), (b, _, right) = sides
    a = np.expand_dims(a, tuple(range(shared + left, shared + left + right)))
    products = _each(
        lambda x, y: as_polynomial(x) * y, a, np.expand_dims(b, tuple(range(shared, shared + left)))
    )
    return _summed(products, range(shared + left + right, products.ndim))


_ARITHMETIC: dict[str, Callable[..., Polynomial]] = {
    "add": lambda a, b: a + b,
    "add_any": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "neg": lambda a: -a,
    "conj": lambda a: a.conjugate(),
    "real": lambda a: (a + a.conjugate()) * 0.5,
    "imag": lambda a: (a - a.conjugate()) * -0.5j,
    "complex": lambda a, b: a + b * 1j,
}


def _whole_power(step: Step, args: list[Value]) -> int | None:
    """The exponent, if an operation raises to a whole power that is not negative, or None.

    The product of two equal roots counts as a square.
    """
    name, p = step.equation.primitive.name, step.equation.params
    power = {"square": 2, "integer_pow": p.get("y")}.get(name)
    if name == "pow" and not _is_symbolic(args[1]) and np.ptp(args[1]) == 0:
        power = np.real(args[1]).flat[0]
    if name == "mul" and isinstance(args[0], _Root) and isinstance(args[1], _Root):
        power = None if _each(lambda a, b: bool(a - b), args[0].square, args[1].square).any() else 2
    return int(power) if power is not None and power >= 0 and power == int(power) else None


class Expansion:
    """A traced function, multiplied out into polynomials.

    Args:
        tape: The function's operations. Its first inputs are the fields.
        fields: For each of those inputs, an array of polynomials.
        names: The names of the remaining inputs, the parameters.

    Attributes:
        outputs: An array of polynomials for each result of the function.
        names: The name of each coupling, for printing.
    """

    def __init__(self, tape: Tape, fields: Sequence[np.ndarray], names: Sequence[str]) -> None:
        self.names: list[str] = []  # of the couplings
        # Each coupling is the real part, imaginary part or inverse of one entry of a slot.
        self._sources: list[tuple[int, int, str]] = []
        self._known: dict[str, Polynomial] = {}
        self._tape, own = tape, tape.inputs[: len(fields)]
        values: dict[int, Value] = dict(zip(own, fields))
        for slot, name in zip(tape.inputs[len(fields) :], names):
            values[slot] = self._couplings(slot, name)
        for slot, x in tape.constants.items():
            values[slot] = self._couplings(slot, f"c{slot}") if is_traced(x) else np.asarray(x)
        of_fields = tape.depending_on(own)
        read = lambda slot: values[slot] if isinstance(slot, int) else np.asarray(slot.val)
        for step in tape.needed(values, tape.outputs, False):
            args = list(map(read, step.inputs))
            if (length := _overrun_axis(step.equation, args)) is not None:
                reach = [tape.depending_on([slot]) for slot in tape.inputs]
                raise PastTheEnd(length, [i for i, x in enumerate(reach) if step.inputs[0] in x])
            found = self._carry_out(step, args, step.outputs[0] in of_fields)
            values.update(zip(step.outputs, found))
        if any(isinstance(read(slot), _Root) for slot in tape.outputs):
            raise NotPolynomial("abs or sqrt")
        self.outputs: list[Value] = [_each(as_polynomial, read(slot)) for slot in tape.outputs]
        self._slots = list(dict.fromkeys(slot for slot, *_ in self._sources))
        self._jaxpr = tape.jaxpr([*tape.constants, *tape.inputs[len(fields) :]], list(self._slots))
        del self._tape

    def _couplings(
        self, slot: int, name: str | Callable[[tuple[int, ...]], str], how: str = ""
    ) -> np.ndarray:
        """Make a coupling variable for each entry of a slot, or two for a complex entry.

        Entries with the same name share their variable. With `how` = "1/", the variable stands for
        the inverse of the entry.
        """
        aval = self._tape.types[slot]
        found = np.empty(aval.shape, object)
        for entry, index in enumerate(np.ndindex(aval.shape)):
            label = name(index) if callable(name) else name + str(list(index)) * bool(index)
            if label not in self._known:
                parts = ("Re ", "Im ") if aval.dtype.kind == "c" else ("",)
                first = COUPLINGS + len(self.names)
                short = label if len(label) <= _LONGEST_NAME else f"c{len(self.names)}"
                self.names += [part + short for part in parts]
                self._sources += [(slot, entry, how + part) for part in parts]
                self._known[label] = total(variable(first + i) * 1j**i for i in range(len(parts)))
            found[index] = self._known[label]
        return found

    def _text(self, entry: Polynomial | complex) -> str:
        return as_polynomial(entry).text(lambda number: self.names[number - COUPLINGS])

    def _derived(self, step: Step, args: list[Value]) -> list[np.ndarray]:
        """Stand for the result of an operation on couplings, such as √λ, by new couplings.

        The same function of the same arguments gets the same variable.
        """
        name, found = step.equation.primitive.name, []
        for slot in step.outputs:
            shape = self._tape.types[slot].shape
            is_entrywise = all(np.shape(x) in ((), shape) for x in args) and len(step.outputs) == 1
            is_entrywise &= not set(step.equation.params) - {"y", "accuracy", "out_dtype"}
            more = [str(step.equation.params["y"])] if name == "integer_pow" else []

            def call(
                i: tuple[int, ...], shape: tuple[int, ...] = shape, more: list[str] = more
            ) -> str:
                entries = (self._exact(np.broadcast_to(x, shape)[i]) for x in args)
                return f"{name}({', '.join([*entries, *more])})"

            found.append(self._couplings(slot, call if is_entrywise else f"c{slot}"))
        return found

    def _exact(self, entry: Polynomial | complex) -> str:
        """Write an entry as text that differs for any two different entries.

        If six digits are not exact, all are appended. That makes the name too long to be printed,
        so `_couplings` shows a short one such as c3.
        """
        terms = as_polynomial(entry).terms
        is_short = all(float(f"{c.real:.6g}") == c for c in terms.values())
        return self._text(entry) + ("" if is_short else f" {sorted(terms.items())!r:40}")

    def _carry_out(self, step: Step, args: list[Value], of_fields: bool) -> list[Value]:
        """The outputs of one operation. `of_fields` says whether they depend on the fields."""
        equation = step.equation
        name, p = equation.primitive.name, equation.params
        if not any(map(_is_symbolic, args)):
            return _run(equation, args)
        power, has_root = _whole_power(step, args), any(isinstance(x, _Root) for x in args)
        if has_root and name == "convert_element_type":
            return args
        if has_root and name in _MOVES and len(args) == 1:
            return list(map(_Root, _moved(equation, [args[0].square], [True])))
        if has_root and (power is None or power % 2):
            raise NotPolynomial("abs or sqrt")
        if has_root:
            return [_each(lambda a: a ** (power // 2), args[0].square)]  # type: ignore[operator]
        if name in _MOVES or name in ("select_n", "scatter"):
            count = _MOVES.get(name) or len(args)
            is_data = [
                i < count and i != {"select_n": 0, "scatter": 1}.get(name) for i in range(len(args))
            ]
            if not any(_is_symbolic(x) and not moves for x, moves in zip(args, is_data)):
                return _moved(equation, args, is_data)
        # Sums of couplings are not multiplied out: that would lose digits, and gain nothing.
        symbolic = [x for x in args if _is_symbolic(x)]
        is_product = power is not None or (name in ("mul", "dot_general") and len(symbolic) > 1)
        if not of_fields and is_product and any(len(e.terms) > 1 for x in symbolic for e in x.flat):
            return self._derived(step, args)
        if power is not None:
            return [_each(lambda a: a**power, args[0])]
        if name in _ARITHMETIC:
            return [_each(_ARITHMETIC[name], *(_each(as_polynomial, x) for x in args))]
        if name == "convert_element_type" and np.dtype(p["new_dtype"]).kind in "fc":
            return [
                args[0]
                if np.dtype(p["new_dtype"]).kind == "c"
                else _each(_ARITHMETIC["real"], args[0])
            ]
        if name == "reduce_sum":
            return [_summed(args[0], p["axes"])]
        if name == "reduce_prod":
            return [np.asarray(np.prod(args[0], p["axes"]), object)]
        if name == "dot_general":
            return [_dot(args[0], args[1], p["dimension_numbers"])]
        if name == "div" and not _is_symbolic(args[1]):
            return [_each(lambda a, b: a * (1 / b), *args)]
        if not of_fields:
            return self._derived(step, args)
        if name == "div" and all(
            min(m, default=COUPLINGS) >= COUPLINGS for e in args[1].flat for m in e.terms
        ):
            label = lambda index: f"1/({self._exact(args[1][index])})"
            return [
                _each(lambda a, b: b * a, args[0], self._couplings(step.inputs[1], label, "1/"))
            ]
        if name in ("abs", "sqrt"):
            return [
                _Root(_each(lambda a: a * a.conjugate(), args[0]) if name == "abs" else args[0])
            ]
        raise NotPolynomial(name)

    def couplings(self, constants: Sequence[Array], *arguments: Array) -> jax.Array:
        """The couplings, from the constants of the tape and the arguments that are not fields."""
        arrays = run_part(self._jaxpr, *constants, *arguments)
        flat = dict(zip(self._slots, map(jnp.ravel, arrays)))

        def value(slot: int, entry: int, part: str) -> Scalar:
            number = 1 / flat[slot][entry] if part.startswith("1/") else flat[slot][entry]
            return jnp.imag(number) if part.endswith("Im ") else jnp.real(number)

        return jnp.array([value(*source) for source in self._sources], float)

    @functools.cached_property
    def compiled_couplings(self) -> Callable[..., jax.Array]:
        return jax.jit(self.couplings)
