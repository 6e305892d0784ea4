"""The driver that keeps the model out of a kernel: Python alternates evaluator and solver.

A kernel is traced with an `UnknownPotential`, and cut wherever it calls that. Each stretch in
between is compiled on its own, and each loop around such a call is run by Python. None of the
pieces contains the model, so a machine compiles them once.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from .control_flow import bodies_of, operand_counts
from .executable import Executable, compiling
from .fingerprint import primitives_in
from .host_operations import in_numpy
from .unknown_potential import OPERATIONS

# NumPy runs this many operations in the time of two compiled calls, and loads in none.
_LONGEST_ON_HOST = 40

Evaluate = Sequence[Callable[[str, Sequence[Any]], Sequence[Any]]]  # one for each potential
Step = Callable[[Evaluate, Sequence[Any]], Sequence[Any]]


@dataclasses.dataclass
class Plan:
    """Steps that read and write a list of values, whose first entries are the arguments."""

    blank: list[Any]  # the rest of that list, with the constants filled in
    steps: list[tuple[Any, list[int], Any]]  # a `Step` and its slots, or NumPy's with one result
    results: list[int]

    def __call__(self, evaluate: Evaluate, args: Sequence[Any]) -> list[Any]:
        values = [*args, *self.blank]
        read = values.__getitem__
        for step, inputs, outputs in self.steps:
            if outputs.__class__ is int:
                values[outputs] = step(*map(read, inputs))
                continue
            for slot, value in zip(outputs, step(evaluate, list(map(read, inputs)))):
                values[slot] = value
        return list(map(read, self.results))


def _run(executable: Executable, _: Evaluate, args: Sequence[Any]) -> Sequence[Any]:
    return executable(*args)


def _ask(operation: str, which: int, evaluate: Evaluate, args: Sequence[Any]) -> Sequence[Any]:
    return evaluate[which](operation, args)


def _while(test: Plan, body: Plan, counts: Any, evaluate: Evaluate, args: Any) -> Sequence[Any]:
    for_test, for_body, carry = (
        args[: counts[0]],
        args[counts[0] : sum(counts)],
        args[sum(counts) :],
    )
    while np.asarray(test(evaluate, for_test + carry)[0]):
        carry = body(evaluate, for_body + carry)
    return carry


def _scan(body: Plan, counts: Any, order: range, evaluate: Evaluate, args: Any) -> Sequence[Any]:
    fixed, carry = args[: counts[0]], args[counts[0] : sum(counts)]
    inputs, rows = [np.asarray(x) for x in args[sum(counts) :]], {}
    for i in order:
        found = body(evaluate, fixed + carry + [x[i] for x in inputs])
        carry, rows[i] = found[: counts[1]], found[counts[1] :]
    return carry + [np.array(column) for column in zip(*(rows[i] for i in sorted(rows)))]


def _with_arguments(body: Plan, taken: Any, evaluate: Evaluate, args: Any) -> Sequence[Any]:
    return body(evaluate, [args[i] for i in taken])


def _calls_potential(equation: Any) -> bool:
    inner = (primitives_in(jaxpr) for jaxpr in core.jaxprs_in_params(equation.params))
    return not OPERATIONS.isdisjoint({equation.primitive.name}.union(*inner))


def _control_flow(equation: Any, plan: Callable[[Any], Plan]) -> Step:
    """The step for an operation that calls the potential, or holds other operations."""
    name, p = equation.primitive.name, equation.params
    if name in OPERATIONS:
        return functools.partial(_ask, name, p["which"])
    if name == "while":
        test, body = map(plan, bodies_of(equation))
        return functools.partial(_while, test, body, operand_counts(equation))
    if name == "scan":
        order = range(p["length"])[:: -1 if p["reverse"] else 1]
        return functools.partial(_scan, plan(p["jaxpr"]), operand_counts(equation), order)
    if name == "custom_linear_solve":
        ends = np.cumsum([*p["const_lengths"]])
        taken = [*range(ends[1], ends[2]), *range(ends[3], len(equation.invars))]
        return functools.partial(_with_arguments, plan(p["jaxprs"].solve), taken)
    return plan(p["call_jaxpr" if "call_jaxpr" in p else "jaxpr"])


def _host_cost(equation: Any) -> float:
    """How many NumPy calls an operation takes; infinite if it needs the compiler."""
    if equation.primitive.name in ("jit", "pjit"):
        return sum(map(_host_cost, equation.params["jaxpr"].jaxpr.eqns))
    return 1 if in_numpy(equation) else np.inf


def _variables(atoms: Any) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal)))


def _plan(closed: Any, start: Callable[..., Executable]) -> Plan:
    whole, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    jaxpr = partial_eval.dce_jaxpr(whole, [True] * len(whole.outvars), instantiate=True)[0]
    slots: dict[Any, int] = {var: i for i, var in enumerate(jaxpr.invars)}
    plan, known = Plan([], [], []), dict(zip(jaxpr.constvars, consts))

    def slot_of(atom: Any) -> int:
        is_literal = isinstance(atom, core.Literal)
        if is_literal or atom not in slots:
            value = atom.val if is_literal else known.get(atom)
            plan.blank.append(None if value is None else np.asarray(value, atom.aval.dtype))
            slots[object() if is_literal else atom] = len(slots)
        return len(slots) - 1 if is_literal else slots[atom]

    def add(step: Step, inputs: Any, outputs: Any) -> None:
        plan.steps.append((step, list(map(slot_of, inputs)), list(map(slot_of, outputs))))

    runs = [(calls, list(run)) for calls, run in itertools.groupby(jaxpr.eqns, _calls_potential)]
    for i, (calls, equations) in enumerate(runs):
        if calls or sum(map(_host_cost, equations)) <= _LONGEST_ON_HOST:
            for equation in equations:
                parts = in_numpy(equation) or []
                for (function, *first), var in zip(parts, equation.outvars):
                    own = functools.partial(function, *first) if first else function
                    plan.steps.append((own, list(map(slot_of, equation.invars)), slot_of(var)))
                if not parts:
                    step = _control_flow(equation, lambda inner: _plan(inner, start))
                    add(step, equation.invars, equation.outvars)
            continue
        made = dict.fromkeys(var for equation in equations for var in equation.outvars)
        read = [v for v in _variables(v for e in equations for v in e.invars) if v not in made]
        later = [v for _, run in runs[i + 1 :] for e in run for v in e.invars]
        outputs = [v for v in _variables([*later, *jaxpr.outvars]) if v in made]
        fixed, inputs = ([v for v in read if (v in known) == side] for side in (True, False))
        info = jaxpr.debug_info.with_unknown_names()
        stretch = core.Jaxpr(fixed, inputs, outputs, equations, debug_info=info)
        function = functools.partial(jax.core.eval_jaxpr, stretch, [known[v] for v in fixed])
        types = [(v.aval.shape, v.aval.dtype) for v in inputs]
        add(functools.partial(_run, start(function, types)), inputs, outputs)
    plan.results = list(map(slot_of, jaxpr.outvars))
    return plan


def plan_of(traced: Any) -> Plan:
    """Cut up and compile a jaxpr that may call an unknown potential."""
    with compiling(optimised=False) as start:
        return _plan(traced, start)
