"""Read a function for the fast drivers: cut its tape into the couplings' part and the field's.

What depends on the couplings alone, such as a counterterm, is computed once for each solve. Every
number of the formula becomes a coupling, so neither a fresh lambda nor a new number inside it
compiles anything again.

The *tape* is the function's flat list of operations (`tape.py`). For V = (g² / 4) φ² it is cut into
`prepare`, which computes c = g² / 4, and `potential`, which computes c φ². Solvers call only the
second. The first entry of the couplings is always the scale of the field, which `singularities.py`
needs.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._arrays import Array, Scalar
from .degrees import quadratic_terms
from .fingerprint import program_of
from .function import Function, Program, Shapes, digest
from .internals import Jaxpr, operations_in, run_jaxpr
from .memo import Memo
from .packing import Structure, pack, types_of, unpack
from .singularities import any_vanishes, at_the_limit
from .tape import Tape, variables
from .tracers import is_traced
from .tracing import refuse_open_loops, trace_scalar

_LEAST_COUPLINGS = 512  # They are padded to a power of two, so that most models have one shape.
_halves: Memo[tuple[Program, Program]] = Memo(256)
_wholes: Memo[Program] = Memo(256)


def pack_couplings(arrays: Sequence[Array]) -> Float[Array, " couplings"]:
    """Arrays end to end, with zeros after them."""
    size = sum(x.size * (1 + (x.dtype.kind == "c")) for x in arrays)
    return pack([*arrays, np.zeros(max(_LEAST_COUPLINGS, 1 << size.bit_length()) - size)])


def _constants(tape: Tape) -> list[Array]:
    return [x if is_traced(x) else np.array(x) for x in tape.constants.values()]


def _limit_of(
    whole: Jaxpr, singular: Jaxpr, given: Sequence[Array], length: Scalar, phi: Array, *rest: Array
) -> list[Array]:
    """The outputs of `whole`, or their limit where an output of `singular` vanishes."""
    at = lambda x: run_jaxpr(whole, *given, x, *rest)
    if not singular.outvars:
        return at(phi)
    return at_the_limit(at, phi, length, any_vanishes(run_jaxpr(singular, *given, phi, *rest)))


def _split(tape: Tape, count: int) -> tuple[Program, Program]:
    """Cut a tape whose first `count` inputs are the variables into two programs.

    The first computes the couplings from the constants and the other inputs. The second computes
    the function's value from the couplings and the variables.
    """
    own, numbers, constants = tape.inputs[:count], tape.inputs[count:], list(tape.constants)
    early = tape.depending_on(numbers + constants) - tape.depending_on(own)
    used = [s for step in tape.needed(early, tape.outputs, True) for s in variables(step.inputs)]
    handed = list(dict.fromkeys(s for s in used + variables(tape.outputs) if s in early))
    first = tape.jaxpr(constants + numbers, list(handed))
    second = tape.jaxpr(handed + own, tape.outputs, effects=True)
    singular = tape.jaxpr(handed + own, tape.singular)
    # The functions below must not hold the tape: its constants may be tracers.
    constant_types, handed_types, own_types = (
        types_of([tape.types[slot] for slot in slots]) for slots in (constants, handed, own)
    )

    def prepare(fixed: Array, length: Scalar, *numbers: Array) -> Float[Array, " couplings"]:
        values = run_jaxpr(first, *unpack(fixed, constant_types), length, *numbers)
        return pack_couplings([length, *map(jnp.asarray, values)])

    def potential(couplings: Float[Array, " couplings"], *variables: Array) -> Scalar:
        given = unpack(couplings, handed_types, 1)
        return _limit_of(second, singular, given, couplings[0], *variables)[0]

    shapes = tuple(shape for shape, _ in own_types)
    if shapes[0] and "while" in operations_in(second.eqns):
        blanks = [np.zeros(()), *(np.zeros(*entry) for entry in handed_types)]
        refuse_open_loops(potential, pack_couplings(blanks), shapes)
    of_variables = program_of(potential, second, singular, shapes=shapes if shapes[0] else None)
    return program_of(prepare, first), of_variables


def read(
    function: Callable[..., Scalar], shapes: Shapes, numbers: Sequence[Array], what: str
) -> tuple[Function, Program]:
    """Read `function(*variables, *numbers)`, which error messages call `what`.

    The first result computes the couplings from the numbers. The second is the program that
    computes the function's value from the couplings and the variables.
    """
    tape = Tape(trace_scalar(function, shapes, numbers, what), stand_ins=shapes[0] != ())
    prepare, evaluate = _halves.get((tape.key, shapes), lambda: _split(tape, len(shapes)))
    return Function(prepare, pack_couplings(_constants(tape))), evaluate


def _whole(tape: Tape, structure: Structure) -> Program:
    """The program of a tape that is not cut. Its couplings are the tape's constants."""
    jaxpr = tape.jaxpr([*tape.constants, *tape.inputs], tape.outputs, effects=True)

    def recorded(couplings: Sequence[Array], *variables: Array) -> PyTree:
        return structure.unflatten(run_jaxpr(jaxpr, *couplings, *variables))

    recorded.__name__ = f"recorded_{digest(structure)}"
    program = program_of(recorded, jaxpr)
    program.degrees = quadratic_terms(tape) if len(tape.inputs) == 2 else None
    return program


def record(function: Callable[..., PyTree], *variables: Array) -> tuple[Function, PyTree]:
    """Return a function with any results as a `Function`, unchanged, and its results' shapes."""
    traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*variables)
    tape, structure = Tape(traced, stand_ins=False), jax.tree.structure(shapes)
    program = _wholes.get((tape.key, structure), lambda: _whole(tape, structure))
    return Function(program, tuple(_constants(tape))), shapes


def with_limits(function: Callable[[Array], PyTree], phi: Array, length: Scalar) -> PyTree:
    """`function(phi)`, or its limit at a singular point."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(phi)
    tape = Tape(traced)
    inputs = [*tape.constants, *tape.inputs]
    whole, singular = tape.jaxpr(inputs, tape.outputs, True), tape.jaxpr(inputs, tape.singular)
    found = _limit_of(whole, singular, _constants(tape), length, phi)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)
