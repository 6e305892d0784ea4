"""Read the user's terms as they stand now, and multiply them out into polynomials.

The terms are traced at every call, so that an edited function or a changed constant is noticed.
Multiplying out is slow, and is repeated only if the trace has changed.

The *terms* are the functions `potential` and `yukawa` of a `Lagrangian`. To *trace* them is to run
them on JAX's placeholders, which gives a *tape*: the list of their operations, with their constants
kept apart (`_compilation/tape.py`). `expansion.py` turns that into polynomials.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array
from .._compilation.tape import Tape
from .._compilation.tracers import is_traced
from .._potential.names import OwnParams, Params
from .._reporting.errors import InputError, unknown_name
from .expansion import Expansion, NotPolynomial, PastTheEnd
from .fields import Content
from .slips import explained_call

Terms: TypeAlias = Callable[[dict[str, Array], OwnParams], Array]  # of the fields and couplings
Shapes: TypeAlias = dict[str, tuple[int, ...]]  # of the parameters, in the order of their names
Result = TypeVar("Result")

_MOST_REMEMBERED = 16


class _Fields(dict):
    def __missing__(self, name: str) -> Array:
        raise unknown_name("field", name, self)


class _Parameters(dict):
    def __missing__(self, name: str) -> Array:
        raise unknown_name("parameter", name, self)


class Memory:
    """The latest results that were derived from traces. A pickled copy starts empty."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()

    @staticmethod
    def key_of(tape: Tape, shapes: Shapes) -> Hashable:
        """A key that is equal for traces with the same formula and the same constants."""
        numbers = (
            None if is_traced(x) else np.asarray(x).tobytes() for x in tape.constants.values()
        )
        return tape.key, tuple(shapes), tuple(numbers)

    def recall(self, key: Hashable, derive: Callable[[], Result]) -> Result:
        """The result for a key, which is derived if it is not known."""
        if (result := self._known.get(key)) is None:
            result = derive()
            self._known = dict(list(self._known.items())[-_MOST_REMEMBERED:]) | {key: result}
        return result


def shapes_of(params: Params) -> Shapes:
    """The shape of each parameter, in the order of their names.

    A parameter may be a `Symbol` of `_compilation/transcript.py`, whose `sample` has its shape.
    """
    samples: Params = {name: getattr(x, "sample", x) for name, x in params.items()}
    return {name: np.shape(samples[name]) for name in sorted(samples)}


def trace_terms(
    content: Content, functions: Mapping[str, Terms], shapes: Shapes, wrap: type = _Parameters
) -> Tape:
    """Trace functions of the fields and the parameters. Their keys name them in an error."""
    multiplets = (*content.scalars, *content.fermions)

    def terms(*inputs: Array) -> list[Array]:
        fields = _Fields(zip((field.name for field in multiplets), inputs))
        params = wrap(zip(shapes, inputs[len(multiplets) :]))
        return [explained_call(*named, fields, params) for named in functions.items()]

    inputs = [jax.ShapeDtypeStruct(f.shape, float if f.is_real else complex) for f in multiplets]
    inputs += [jax.ShapeDtypeStruct(shape, float) for shape in shapes.values()]
    return Tape(jax.make_jaxpr(terms)(*inputs), stand_ins=False)


def expand_terms(content: Content, tape: Tape, names: Sequence[str]) -> Expansion:
    """The polynomials of a trace whose first output is the potential."""
    try:
        expansion = Expansion(tape, list(content.polynomials().values()), names)
    except NotPolynomial as cause:
        raise InputError(
            f"The potential and the Yukawa terms must be polynomials in the fields, but one "
            f"takes `{cause}` of a field. Add any other term to the `tree` that `along` gives."
        ) from None
    except PastTheEnd as slip:
        known = [f'f["{field.name}"]' for field in (*content.scalars, *content.fermions)]
        known += [f'params["{name}"]' for name in names]
        array = " and ".join(known[i] for i in slip.inputs) or "an array"
        raise InputError(
            f"The Lagrangian indexes past the end of {array}: that axis has {slip.length} "
            f"entries, counted from 0 to {slip.length - 1}."
        ) from None
    if shape := expansion.outputs[0].shape:
        raise InputError(f"The potential must return a scalar, not the shape {shape}.")
    return expansion


def coupling_values(
    expansion: Expansion, constants: Sequence[Array], params: Params
) -> Float[Array, " couplings"]:
    """The values of the variables that stand for couplings in the polynomials."""
    values = ((jnp if is_traced(x) else np).asarray(x, float) for _, x in sorted(params.items()))
    return expansion.compiled_couplings(constants, *values)
