"""A traced function as one flat list of operations, with its numbers taken out.

Two functions that differ only in their numbers have the same tape, and so share what is compiled.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from . import singularities
from .control_flow import bodies_of, with_bodies
from .fingerprint import describe_parameters

_SEALED = "ctjax_sealed_"
# A zero that only fills an array is structure, as between the blocks of a mass matrix.
_FILLING = {"broadcast_in_dim", "pad", "concatenate", "convert_element_type", "select_n", "stack"}

Slot = Any  # an index into a tape's values, or a `Literal` that stays in the program


def sealed(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for our own code inside a potential. A tape takes it as one operation, unread."""
    function.__name__ = _SEALED + function.__name__
    return jax.jit(function, **options)


class Step(NamedTuple):
    """One operation."""

    equation: Any
    inputs: list[Slot]
    outputs: list[int]


def _is_number(atom: Any, equation: Any, position: int) -> bool:
    """Whether a literal is one that the user may change without changing the formula."""
    name = equation.primitive.name
    if atom.aval.shape or atom.aval.dtype != np.float64:
        return False
    if name == "pow" and position == 1:
        return not float(atom.val).is_integer()
    return float(atom.val) != 0 or name not in _FILLING


class Tape:
    """The operations of a jaxpr and of those that it calls. Its first input is the field point."""

    def __init__(self, traced: Any, stand_ins: bool = True) -> None:
        self.debug_info = traced.jaxpr.debug_info
        self._is_rebuilt = False
        self._made_by: dict[int, int] = {}
        self.types: list[Any] = []
        self.steps: list[Step] = []
        self.constants: dict[int, Any] = {}
        self.singular: list[int] = []  # values of the field at whose zero autodiff fails
        self.inputs = [self._new(var.aval) for var in traced.jaxpr.invars]
        self._of_field = set(self.inputs[:1])
        self.outputs = self._read(traced, self.inputs, stand_ins)

    def _new(self, aval: Any) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _constant(self, aval: Any, value: Any) -> int:
        self.constants[slot := self._new(aval)] = value
        return slot

    def _read(self, traced: Any, arguments: Sequence[Slot], stand_ins: bool) -> list[Slot]:
        jaxpr = traced.jaxpr
        slots = dict(zip(jaxpr.invars, arguments))
        slots.update((v, self._constant(v.aval, x)) for v, x in zip(jaxpr.constvars, traced.consts))
        slot_of = lambda atom: atom if isinstance(atom, core.Literal) else slots[atom]
        for equation in jaxpr.eqns:
            outputs = self._add(equation, list(map(slot_of, equation.invars)), stand_ins)
            slots.update(zip(equation.outvars, outputs))
        return list(map(slot_of, jaxpr.outvars))

    def _add(self, equation: Any, inputs: list[Slot], stand_ins: bool) -> Sequence[Slot]:
        name, params = equation.primitive.name, equation.params
        if name in ("jit", "pjit") and not params["name"].startswith(_SEALED):
            return self._read(params["jaxpr"], inputs, stand_ins)
        if bodies_of(equation) and equation.outvars and not self._is_rebuilt:
            return self._add_control_flow(equation, inputs)
        first = inputs[0] if inputs else None
        if name == "convert_element_type" and isinstance(first, core.Literal):
            aval = equation.outvars[0].aval
            if aval.dtype == np.float64 and not aval.shape:
                return [core.Literal(np.float64(first.val), aval)]
        for i, atom in enumerate(inputs):
            if isinstance(atom, core.Literal) and _is_number(atom, equation, i):
                inputs[i] = self._constant(atom.aval, np.float64(atom.val))
        of_field = [isinstance(slot, int) and slot in self._of_field for slot in inputs]
        if stand_ins and any(of_field):
            watched = singularities.singular_argument(equation)
            self.singular += [inputs[watched]] if watched is not None and of_field[watched] else []
            if of_field[0] and (safe := singularities.stand_in(equation)) is not None:
                self._cancel_exactly(inputs[0])
                return self._read(safe, inputs, False)
        outputs = [self._new(var.aval) for var in equation.outvars]
        self._of_field.update(outputs if any(of_field) else ())
        self._made_by.update(dict.fromkeys(outputs, len(self.steps)))
        self.steps.append(Step(equation, inputs, outputs))
        return outputs

    def _cancel_exactly(self, slot: int) -> None:
        """Keep rounding from making the argument of a root negative."""
        if slot not in self._of_field or (index := self._made_by.pop(slot, None)) is None:
            return
        equation, inputs, outputs = self.steps[index]
        if equation.primitive.name in ("add", "sub") and self.types[slot].dtype == np.float64:
            self.steps[index] = Step(singularities.exactly_cancelling(equation), inputs, outputs)
        elif equation.primitive.name in singularities.KEEPING_ZEROS:
            for source in variables(inputs):
                self._cancel_exactly(source)

    def _add_control_flow(self, equation: Any, inputs: list[Slot]) -> Sequence[Slot]:
        """A loop or a branch, built again with the numbers of its bodies as further operands."""
        tapes = [Tape(body, stand_ins=False) for body in bodies_of(equation)]
        jaxprs = [tape.jaxpr([*tape.constants, *tape.inputs], tape.outputs, True) for tape in tapes]
        numbers = [[self._constant(t.types[s], x) for s, x in t.constants.items()] for t in tapes]

        def rebuilt(own: list[list[Any]], args: list[Any]) -> list[Any]:
            bodies = [
                functools.partial(jax.core.eval_jaxpr, j, (), *x) for j, x in zip(jaxprs, own)
            ]
            return with_bodies(equation, bodies, args)

        shape_of = lambda aval: jax.ShapeDtypeStruct(aval.shape, aval.dtype)
        own = [[shape_of(self.types[slot]) for slot in slots] for slots in numbers]
        traced = jax.make_jaxpr(rebuilt)(own, [shape_of(atom.aval) for atom in equation.invars])
        self._is_rebuilt = True
        outputs = self._read(traced, [*itertools.chain(*numbers), *inputs], False)
        self._is_rebuilt = False
        return outputs

    @functools.cached_property
    def key(self) -> tuple[Any, ...]:
        """Equal for tapes that compute the same from their inputs and constants."""

        def names(slots: list[Slot]) -> tuple[Any, ...]:
            return tuple(s if isinstance(s, int) else str(np.asarray(s.val)) for s in slots)

        steps = tuple(
            (s.equation.primitive.name, describe_parameters(s.equation), names(s.inputs))
            for s in self.steps
        )
        types = tuple((aval.shape, aval.dtype) for aval in self.types)
        return steps, types, tuple(self.constants), names(self.outputs), len(self.singular)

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

    def jaxpr(self, inputs: list[int], outputs: list[Slot], effects: bool = False) -> Any:
        """The part of the tape from `inputs` to `outputs`."""
        atoms = list(map(core.Var, self.types))
        atoms_of = lambda slots: [atoms[s] if isinstance(s, int) else s for s in slots]
        equations = [
            step.equation.replace(invars=atoms_of(step.inputs), outvars=atoms_of(step.outputs))
            for step in self.needed(inputs, outputs, effects)
        ]
        shown = frozenset().union(*(equation.effects for equation in equations))
        info = self.debug_info.with_unknown_names()
        return core.Jaxpr([], atoms_of(inputs), atoms_of(outputs), equations, shown, info)


def variables(slots: Iterable[Slot]) -> list[int]:
    """The slots that are not literals."""
    return [slot for slot in slots if isinstance(slot, int)]


def run_part(jaxpr: core.Jaxpr, *inputs: jax.typing.ArrayLike) -> list[jax.Array]:
    """The outputs of a part of a tape, as `Tape.jaxpr` gives it."""
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)
