"""A traced function as one flat list of operations, with its numbers taken out.

Two functions that differ only in their numbers have the same tape, and so share what is compiled.
This file assumes the names of JAX's operations, and what `internals.py` says of jaxprs.

That list is the *tape*. Every value on it has a *slot*, an integer that names it. For `0.1 *
phi**4` the input φ is slot 0, and the steps are "slot 1 = slot 0 to the power 4" and "slot 3 = slot
2 × slot 1". The number 0.1 is kept apart, as `constants[2]`. Calls of other functions are replaced
by their operations, unless they are `sealed` or have their own derivative.

On the way, roots and logarithms of the field are replaced by *stand-ins*, versions that are safe at
zero, and their arguments are noted as *singular*. `singularities.py` explains both.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from .._arrays import Array
from . import singularities
from .fingerprint import describe_parameters
from .function import COSTLY, SEALED
from .internals import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    Var,
    bodies_of,
    build_jaxpr,
    callee_of,
    opened,
    operand_counts,
    run_jaxpr,
    with_bodies,
)

# A zero that only fills an array is structure, as between the blocks of a mass matrix.
_FILLING = {"broadcast_in_dim", "pad", "concatenate", "convert_element_type", "select_n", "stack"}

Slot: TypeAlias = Any  # an index into a tape's values, or a `Literal` that stays in the program


def sealed(
    function: Callable[..., Array],
    static_argnums: int | Sequence[int] = (),
    is_costly: bool = False,
) -> Callable[..., Array]:
    """`jax.jit` for our own code inside a potential. A tape takes it as one operation, unread.

    One that `is_costly` takes far longer to compile and to run than its count of operations says.
    """
    function.__name__ = SEALED + COSTLY * is_costly + function.__name__
    return jax.jit(function, static_argnums=static_argnums)


class Step(NamedTuple):
    """One operation of a tape: JAX's equation, and the slots that it reads and writes."""

    equation: JaxprEqn
    inputs: list[Slot]
    outputs: list[int]


def _is_number(literal: Literal, equation: JaxprEqn, position: int) -> bool:
    """Whether a literal is one that the user may change without changing the formula."""
    name = equation.primitive.name
    if np.shape(literal.val) or literal.aval.dtype != np.float64:
        return False
    if name == "pow" and position == 1:
        return not float(literal.val).is_integer()
    return float(literal.val) != 0 or name not in _FILLING


def _is_open_call(equation: JaxprEqn) -> bool:
    """Whether an operation only calls a function, which has no derivative rule and no seal."""
    name = equation.primitive.name
    if name in ("jit", "pjit"):
        return not equation.params["name"].startswith(SEALED)
    return name in ("checkpoint", "remat2", "closed_call")


class Tape:
    """The operations of a jaxpr and of those that it calls.

    Args:
        traced: The jaxpr with its constants.
        stand_ins: Whether to make the operations on the field safe at their singular points.
        fields: The positions of the inputs that depend on the field.
    """

    def __init__(
        self, traced: ClosedJaxpr, stand_ins: bool = True, fields: Iterable[int] = (0,)
    ) -> None:
        self._source = opened(traced)[0]
        self._is_rebuilt = False
        self._made_by: dict[int, int] = {}  # the index of the step that gives each slot
        self._watched: list[int] = []  # functions of the field at whose zero autodiff fails
        self._under_roots: set[int] = set()  # inputs whose zeros reach a root
        self.types: list[ShapedArray] = []
        self.steps: list[Step] = []
        self.constants: dict[int, Array] = {}
        self.inputs = [self._new(var) for var in self._source.invars]
        self._of_field = set(self.inputs).intersection(fields)
        self.outputs = self._read(traced, self.inputs, stand_ins)

    def _new(self, like: Any) -> int:
        """A slot for a value like that of a `Var` or a `Literal`."""
        self.types.append(like.aval)
        return len(self.types) - 1

    def _constant(self, like: Var | Literal, value: Array) -> int:
        """Give a constant a new slot, and keep its value apart from the steps."""
        self.constants[slot := self._new(like)] = value
        return slot

    def _read(self, traced: ClosedJaxpr, arguments: Sequence[Slot], stand_ins: bool) -> list[Slot]:
        """Add all operations of a jaxpr, applied to `arguments`. Return its results' slots."""
        jaxpr, constants = opened(traced)
        slots = dict(zip(jaxpr.invars, arguments))
        slots.update((var, self._constant(var, x)) for var, x in zip(jaxpr.constvars, constants))
        slot_of = lambda atom: atom if isinstance(atom, Literal) else slots[atom]
        for equation in jaxpr.eqns:
            outputs = self._add(equation, list(map(slot_of, equation.invars)), stand_ins)
            slots.update(zip(equation.outvars, outputs))
        return list(map(slot_of, jaxpr.outvars))

    def _add(self, equation: JaxprEqn, inputs: list[Slot], stand_ins: bool) -> Sequence[Slot]:
        """Add an operation or its stand-in, without its numbers. Return its results' slots."""
        if _is_open_call(equation) and (callee := callee_of(equation)):
            return self._read(callee[0], inputs, stand_ins)
        if bodies_of(equation) and equation.outvars and not self._is_rebuilt:
            return self._add_control_flow(equation, inputs, stand_ins)
        if equation.primitive.name == "convert_element_type" and isinstance(inputs[0], Literal):
            aval: Any = equation.outvars[0].aval
            if aval.dtype == np.float64 and not aval.shape:
                return [Literal(np.float64(inputs[0].val), aval)]
        for i, atom in enumerate(inputs):
            if isinstance(atom, Literal) and _is_number(atom, equation, i):
                inputs[i] = self._constant(atom, np.float64(atom.val))
        of_field = self._are_of_field(inputs)
        if stand_ins and any(of_field):
            watched = singularities.singular_argument(equation)
            self._watched += [inputs[watched]] if watched is not None and of_field[watched] else []
            if of_field[0] and (safe := singularities.stand_in(equation)) is not None:
                self._cancel_exactly(inputs[0])
                return self._read(safe, inputs, False)
        outputs = [self._new(var) for var in equation.outvars]
        self._of_field.update(outputs if any(of_field) else ())
        self._made_by.update(dict.fromkeys(outputs, len(self.steps)))
        self.steps.append(Step(equation=equation, inputs=inputs, outputs=outputs))
        return outputs

    def _are_of_field(self, slots: list[Slot]) -> list[bool]:
        """For each slot, whether its value depends on the field."""
        return [isinstance(slot, int) and slot in self._of_field for slot in slots]

    def _cancel_exactly(self, slot: int) -> None:
        """Keep rounding from making the argument of a root negative.

        It goes back from `slot` to the sums that feed it, and has those give exactly zero where
        their terms cancel to rounding.
        """
        if slot < len(self.inputs):
            self._under_roots.add(slot)
        if slot not in self._of_field or (index := self._made_by.pop(slot, None)) is None:
            return
        step = self.steps[index]
        name = step.equation.primitive.name
        if name in ("add", "sub") and self.types[slot].dtype == np.float64:
            exact = singularities.exactly_cancelling(step.equation)
            self.steps[index] = step._replace(equation=exact)
        elif name in singularities.KEEPING_ZEROS:
            for source in variables(step.inputs):
                self._cancel_exactly(source)

    def _body_tapes(self, equation: JaxprEqn, inputs: list[Slot], stand_ins: bool) -> list["Tape"]:
        """The tapes of the bodies of a loop or a branch."""
        name = equation.primitive.name
        # The first operand of a branch chooses the body, and is not handed to it.
        handed = inputs[1:] if name == "cond" else inputs
        fields = {i for i, of_field in enumerate(self._are_of_field(handed)) if of_field}
        if name == "scan" and fields:  # What is carried may take the field up on the way.
            fixed, carried = operand_counts(equation)
            fields.update(range(fixed, fixed + carried))
        tapes = [Tape(body, stand_ins and name != "while", fields) for body in bodies_of(equation)]
        for tape in tapes:
            for slot in variables(handed[i] for i in sorted(tape._under_roots)):
                self._cancel_exactly(slot)
        return tapes

    def _add_control_flow(
        self, equation: JaxprEqn, inputs: list[Slot], stand_ins: bool
    ) -> Sequence[Slot]:
        """A loop or a branch, built again with the numbers of its bodies as further operands.

        If the bodies have singular arguments, the least of them comes out as one more result.
        """
        tapes = self._body_tapes(equation, inputs, stand_ins)
        is_watched = any(tape.singular for tape in tapes)

        def body(tape: Tape, *values: Array) -> list[Array]:
            given, count = [*tape.constants, *tape.inputs], len(tape.outputs)
            found = run_jaxpr(tape.jaxpr(given, tape.outputs + tape.singular, True), *values)
            return found[:count] + ([singularities.least(found[count:])] if is_watched else [])

        def rebuilt(own: list[list[Array]], args: list[Array]) -> list[Array]:
            bodies = [functools.partial(body, tape, *x) for tape, x in zip(tapes, own)]
            return with_bodies(equation, bodies, args)

        numbers = [
            [self._constant(Var(tape.types[slot]), x) for slot, x in tape.constants.items()]
            for tape in tapes
        ]
        shape_of = lambda aval: jax.ShapeDtypeStruct(aval.shape, aval.dtype)
        own = [[shape_of(self.types[slot]) for slot in slots] for slots in numbers]
        traced = jax.make_jaxpr(rebuilt)(own, [shape_of(atom.aval) for atom in equation.invars])
        self._is_rebuilt = True
        outputs = self._read(traced, [*itertools.chain(*numbers), *inputs], False)
        self._is_rebuilt = False
        self._watched += outputs[len(equation.outvars) :]
        return outputs[: len(equation.outvars)]

    @functools.cached_property
    def singular(self) -> list[int]:
        """The singular arguments that the outputs depend on."""
        if not self._watched:
            return []
        steps = self.needed([], self.outputs, False)
        used = set(self.inputs).union(*(step.outputs for step in steps))
        return [slot for slot in self._watched if slot in used]

    @functools.cached_property
    def key(self) -> Hashable:
        """Equal for tapes that compute the same from their inputs and constants."""

        def names(slots: list[Slot]) -> tuple[int | str, ...]:
            return tuple(
                s if isinstance(s, int) else repr(np.asarray(s.val).tolist()) for s in slots
            )

        steps = tuple(
            (s.equation.primitive.name, describe_parameters(s.equation), names(s.inputs))
            for s in self.steps
        )
        types = tuple((aval.shape, aval.dtype) for aval in self.types)
        return steps, types, tuple(self.constants), names(self.outputs), tuple(self.singular)

    def depending_on(self, slots: Iterable[int]) -> set[int]:
        """`slots` and all that is computed from them."""
        reached = set(slots)
        for step in self.steps:
            if reached.intersection(variables(step.inputs)):
                reached.update(step.outputs)
        return reached

    def needed(self, inputs: Iterable[int], outputs: list[Slot], effects: bool) -> list[Step]:
        """The steps from `inputs` to `outputs`, with those that print if `effects`."""
        given, wanted, kept = set(inputs), set(variables(outputs)), []
        for step in reversed(self.steps):
            if (wanted - given).intersection(step.outputs) or (effects and step.equation.effects):
                wanted.update(variables(step.inputs))
                kept.append(step)
        return kept[::-1]

    def jaxpr(self, inputs: list[int], outputs: list[Slot], effects: bool = False) -> Jaxpr:
        """The part of the tape from `inputs` to `outputs`."""
        atoms = list(map(Var, self.types))
        atoms_of = lambda slots: [atoms[s] if isinstance(s, int) else s for s in slots]
        equations = [
            step.equation.replace(invars=atoms_of(step.inputs), outvars=atoms_of(step.outputs))
            for step in self.needed(inputs, outputs, effects)
        ]
        return build_jaxpr(self._source, atoms_of(inputs), atoms_of(outputs), equations)


def variables(slots: Iterable[Slot]) -> list[int]:
    """The slots that are not literals."""
    return [slot for slot in slots if isinstance(slot, int)]


run_part = run_jaxpr  # It runs a part of a tape that `Tape.jaxpr` has cut out.
