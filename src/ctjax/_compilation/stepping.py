"""The stepped driver: cut a kernel into pieces that do not contain the model.

Compiling a solver together with a model is slow, and would be repeated for each new model. So the
kernel is traced with a placeholder for the model (`unknown_potential.py`), and its list of
operations is cut wherever it calls that. Each *stretch* of operations in between is left to NumPy
if it is short, and is otherwise compiled on its own. A loop around a call of the potential is run
by Python. None of the pieces contains the model, so a machine compiles them once.

Newton's method, for example, becomes a Python loop whose body asks the model's evaluator for ∇V and
the Hessian, and then runs the stretch that solves for the step.

The result is a *plan*, a list of steps that `plan.py` carries out later. The steps work on one
vector of floats, the *memory*, which holds every value of the kernel. This file computes no values.
It represents each array by its *places*: an integer array of the same shape, which says where each
entry will lie in the memory. `internals.py` describes jaxprs, their equations and atoms, and the
carry of a loop, and says what this file assumes of them.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from .._arrays import Array
from . import plan
from .executable import Executable, compiling_in_threads
from .host_operations import arithmetic, fits_float64, rearrangement
from .internals import (
    Atom,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    bodies_of,
    build_jaxpr,
    callee_of,
    opened,
    operand_counts,
    operations_in,
    pruned,
    run_jaxpr,
)
from .packing import Unpacker, types_of
from .unknown_potential import OPERATIONS, by_order

# The longest stretch that NumPy takes, by the number of loops around it. Ten operations cost as
# much as a compiled call, and 30,000 as much as compiling.
_LONGEST_ON_HOST = (800, 200, 60, 10)

Arrays: TypeAlias = list[np.ndarray]  # for each array, the places of its entries in the memory


def _without_calls(
    closed: ClosedJaxpr, args: Sequence[Atom], known: dict[Var, Array], flat: list[JaxprEqn]
) -> list[Atom]:
    """Append the operations of a jaxpr to `flat`, with each call replaced by what it calls.

    The values of its constants are added to `known`. Returns the atoms that hold its results.
    """
    jaxpr, constants = opened(closed)
    fresh = [Var(var.aval) for var in jaxpr.constvars]
    atoms: dict[Var, Atom] = dict(zip([*jaxpr.invars, *jaxpr.constvars], [*args, *fresh]))
    known.update(zip(fresh, constants))
    read = lambda own: [x if isinstance(x, Literal) else atoms[x] for x in own]
    for equation in jaxpr.eqns:
        if (callee := callee_of(equation)) is not None:
            results = _without_calls(callee[0], read(callee[1]), known, flat)
        else:
            results = [Var(var.aval) for var in equation.outvars]
            flat.append(equation.replace(invars=read(equation.invars), outvars=results))
        atoms.update(zip(equation.outvars, results))
    return read(jaxpr.outvars)


def _calls_potential(equation: JaxprEqn) -> bool:
    return not OPERATIONS.isdisjoint(operations_in([equation]))


def _host_cost(equation: JaxprEqn) -> float:
    """How many NumPy calls an operation takes; infinite if it needs the compiler."""
    atoms = (*equation.invars, *equation.outvars)
    if equation.effects or not all(fits_float64(atom.aval.dtype) for atom in atoms):
        return np.inf
    if equation.primitive.name == "iota" or rearrangement(equation):
        return 0
    return 1 if arithmetic(equation) else np.inf


def _variables(atoms: Iterable[Atom]) -> list[Var]:
    """The distinct variables among `atoms`, in order and without the literals."""
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *arrays], axis=None)


def _quick(places: np.ndarray, spreads: bool = False) -> plan.Places:
    """Turn an array of places into the index that NumPy reads fastest.

    Consecutive places become a slice. If `spreads` says that the user of the index broadcasts,
    places that are all the same become one integer.
    """
    if not places.size or places.ndim != 1:
        return places
    first = int(places[0])
    if spreads and (places == first).all():
        return first
    return slice(first, first + len(places)) if (np.diff(places) == 1).all() else places


class _Planner:
    """Walks through a jaxpr, gives each value its places in the memory, and lists the steps.

    The methods that plan an operation take the places of its operands, and return those of its
    results. `start` begins the compilation of a stretch. `size` is the length of the memory so far,
    `depth` the number of loops around the present operation, and `calls` the number of calls of a
    potential that have been planned.
    """

    def __init__(self, start: Callable[..., Executable]) -> None:
        self.start, self.size, self.depth, self.calls = start, 0, 0, 0
        self.steps: list[Callable[..., None]] = []
        self.constants: list[tuple[np.ndarray, np.ndarray]] = []

    def new(self, shape: Sequence[int]) -> np.ndarray:
        """Reserve places in the memory for an array of this shape."""
        self.size += (count := math.prod(shape))
        return np.arange(self.size - count, self.size).reshape(shape)

    def _constant(self, value: Array) -> np.ndarray:
        """Reserve places that will hold `value` from the start of each run."""
        self.constants.append((places := self.new(np.shape(value)), np.asarray(value)))
        return places

    def _add(self, step: Callable[..., None], *args: object) -> None:
        self.steps.append(functools.partial(step, *args))

    def _copy(self, targets: Sequence[np.ndarray], sources: Sequence[np.ndarray]) -> None:
        """Add a step that copies arrays, leaving out the entries that are already in place."""
        target, source = _joined(targets), _joined(sources)
        self._add(plan.copy, *(_quick(x[target != source]) for x in (target, source)))

    def jaxpr(self, closed: ClosedJaxpr, args: Arrays) -> Arrays:
        """Plan a jaxpr for the arguments at these places, and give those of its results."""
        own, known, flat = opened(closed)[0], dict[Var, Array](), list[JaxprEqn]()
        results = _without_calls(closed, own.invars, known, flat)
        jaxpr = pruned(build_jaxpr(own, [*known, *own.invars], results, flat))
        places = dict(zip(own.invars, args))

        def read(atoms: Sequence[Atom]) -> Arrays:
            places.update(
                (v, self._constant(known[v])) for v in _variables(atoms) if v not in places
            )
            return [self._constant(x.val) if isinstance(x, Literal) else places[x] for x in atoms]

        runs = [
            (calls, list(run)) for calls, run in itertools.groupby(jaxpr.eqns, _calls_potential)
        ]
        longest = _LONGEST_ON_HOST[min(self.depth, len(_LONGEST_ON_HOST) - 1)]
        for i, (calls, run) in enumerate(runs):
            if calls or sum(map(_host_cost, run)) <= longest:
                planned = self._around_potential if calls else self._on_host
                for equation in run:
                    places.update(zip(equation.outvars, planned(equation, read(equation.invars))))
                continue
            made = dict.fromkeys(var for equation in run for var in equation.outvars)
            used = [v for v in _variables(v for e in run for v in e.invars) if v not in made]
            later = [v for _, after in runs[i + 1 :] for e in after for v in e.invars]
            outputs = [v for v in _variables([*jaxpr.outvars, *later]) if v in made]
            fixed, inputs = ([v for v in used if (v in known) == side] for side in (True, False))
            stretch = build_jaxpr(own, fixed + inputs, outputs, run)
            found = self._compiled(stretch, [known[v] for v in fixed], read(inputs))
            places.update(zip(outputs, found))
        return read(jaxpr.outvars)

    def _compiled(self, jaxpr: Jaxpr, consts: list[Array], args: Arrays) -> Arrays:
        """Plan a stretch as one call of compiled code, with `consts` as its first arguments."""
        function = functools.partial(run_jaxpr, jaxpr, *consts)
        types = types_of([var.aval for var in jaxpr.invars[len(consts) :]])
        results = [self.new(var.aval.shape) for var in jaxpr.outvars]
        target, source = _joined(results), _joined(args)
        compiled = self.start(function, types, len(target))
        self._add(plan.call, compiled, _quick(target), source)
        return results

    def _on_host(self, equation: JaxprEqn, args: Arrays) -> Arrays:
        """Plan one operation for NumPy.

        A range of integers (`iota`) is a constant, and a rearrangement only rearranges places, so
        neither needs a step. A reduction, or arithmetic entry by entry, needs one.
        """
        p, shape = equation.params, equation.outvars[0].aval.shape
        if equation.primitive.name == "iota":
            return [self._constant(np.indices(shape)[p["dimension"]])]
        if (moves := rearrangement(equation)) is not None:
            return [np.asarray(move(*args)) for move in moves]
        result, function = self.new(shape), arithmetic(equation)
        if "axes" in p:
            rows = np.moveaxis(args[0], p["axes"], range(-len(p["axes"]), 0))
            rows = rows.reshape(result.size, math.prod(rows.shape[len(shape) :]))
            self._add(plan.reduce, function, _quick(result.ravel()), rows)
        else:
            sources = [_quick(np.broadcast_to(x, shape).ravel(), True) for x in args]
            self._add(plan.compute, function, _quick(result.ravel(), True), sources)
        return [result]

    def _around_potential(self, equation: JaxprEqn, args: Arrays) -> Arrays:
        """Plan a call of the potential, or a loop that has such a call inside.

        A call becomes a step that asks the evaluator. For `pull` the answer is its results end to
        end. Otherwise it has a row for each point, with V, ∇V and the Hessian in m variables.
        """
        name = equation.primitive.name
        if name not in OPERATIONS:
            return {"while": self._while, "scan": self._scan}[name](equation, args)
        self.calls += 1
        if name == "potential_pull":
            results = [self.new(var.aval.shape) for var in equation.outvars]
            table = _joined(results)
        else:
            *batch, m = args[1].shape
            results = by_order(table := self.new((*batch, 1 + m + m * m)), m)
        self._add(
            plan.ask, name, equation.params["which"], _quick(table.ravel()), [*map(_quick, args)]
        )
        return results

    def _inside_loop(
        self, closed: ClosedJaxpr, args: Arrays, carry: Arrays
    ) -> tuple[plan.Steps, Arrays]:
        """Plan the body or the test of a loop as a list of steps of its own.

        A last step copies the first results to `carry`, if there is one, for the next pass. Returns
        the steps, and the places of the remaining results.
        """
        outer, self.steps, self.depth = self.steps, [], self.depth + 1
        results = self.jaxpr(closed, args)
        others = [self.new(x.shape) for x in results[len(carry) :]] if carry else results
        if carry:
            self._copy([*carry, *others], results)
        inner, self.steps, self.depth = self.steps, outer, self.depth - 1
        return inner, others

    def _carried(self, first: Arrays) -> Arrays:
        """Reserve places for a loop's carry, and add a step that fills them from `first`."""
        self._copy(carry := [self.new(x.shape) for x in first], first)
        return carry

    def _while(self, equation: JaxprEqn, args: Arrays) -> Arrays:
        """Plan a `while_loop` as a loop in Python. Its results are the final carry.

        `args` holds `a` constants of the test, `b` constants of the body, and the first carry.
        """
        (test, body), (a, b) = bodies_of(equation), operand_counts(equation)
        carry = self._carried(args[a + b :])
        testing, (flags,) = self._inside_loop(test, args[:a] + carry, [])
        steps, _ = self._inside_loop(body, args[a : a + b] + carry, carry)
        self._add(plan.repeat, testing, flags.item(), steps)
        return carry

    def _scan(self, equation: JaxprEqn, args: Arrays) -> Arrays:
        """Plan a `scan`, a loop over the rows of some arrays, as a loop in Python.

        `args` holds `a` constants, `b` arrays of the first carry, and the arrays to loop over. The
        results are the final carry, and the body's other results with a row for each pass.
        """
        (a, b), p = operand_counts(equation), equation.params
        carry, inputs = self._carried(args[a : a + b]), args[a + b :]
        row = [self.new(x.shape[1:]) for x in inputs]
        steps, results = self._inside_loop(p["jaxpr"], args[:a] + carry + row, carry)
        outputs = [self.new((p["length"], *x.shape)) for x in results]
        order = range(p["length"])[:: -1 if p["reverse"] else 1]
        sources, targets = (
            [_joined([x[i] for x in xs]) for i in order] for xs in (inputs, outputs)
        )
        self._add(plan.scan, _quick(_joined(row)), sources, steps, _joined(results), targets)
        return carry + outputs


def plan_of(traced: ClosedJaxpr) -> plan.Plan:
    """Cut up and compile a jaxpr that may call an unknown potential."""
    with compiling_in_threads() as start:
        planner = _Planner(start)
        results = planner.jaxpr(traced, [planner.new(aval.shape) for aval in traced.in_avals])
    places, values = zip((np.zeros(0, int),) * 2, *planner.constants)
    constants = _joined(places), np.concatenate(values, axis=None, dtype=float)
    operations = list(operations_in(opened(traced)[0].eqns))
    return plan.Plan(
        size=planner.size,
        constants=constants,
        steps=planner.steps,
        results=_joined(results),
        unpack=Unpacker(types_of(traced.out_avals)),
        operations=len(operations),
        calls=planner.calls,
    )
