"""Read a theory's functions as they stand, and derive its masses along given directions."""

import functools
import itertools
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.tape import Tape
from .._compilation.tracers import is_traced, now
from .._numerics.inputs import real
from .._reporting.errors import InputError, unknown_name
from .blocks import Block, blocks_of
from .expansion import Expansion, NotPolynomial, PastTheEnd
from .fields import Content
from .masses import ZERO, check_terms, masses_along, symmetries
from .polynomial import total
from .slips import TermsFailed, explained_call
from .tables import Evaluable

_MOST_DIRECTIONS = 32
_MOST_REMEMBERED = 16
Terms = Callable[[dict[str, Any], Any], Any]


class _Fields(dict):
    def __missing__(self, name: str) -> Any:
        raise unknown_name("field", name, self)


class _Parameters(dict):
    def __missing__(self, name: str) -> Any:
        raise unknown_name("parameter", name, self)


def _gauge(coupling: Any, params: Mapping[str, Any]) -> Any:
    """The value of a gauge coupling that is given as a name, a function or a number."""
    if isinstance(coupling, str):
        return params[coupling]
    if isinstance(coupling, Fraction):
        return float(coupling)
    return coupling(params) if callable(coupling) else coupling


def read_line(content: Content, directions: Callable[..., Any], n: int | None = None) -> np.ndarray:
    """The real scalars at φ = 0, and then their change with each of the n entries of φ."""

    def at(phi: np.ndarray) -> np.ndarray:
        with now():
            if not isinstance(values := directions(phi), Mapping):
                raise InputError(
                    "`along` takes a function from `phi` to a dict of scalars' values."
                )
            return content.real_components(values)

    cause: Exception | None = None
    for count in [n] if n else range(1, _MOST_DIRECTIONS + 1):
        try:
            origin = at(np.zeros(count))
            break
        except (IndexError, ValueError, TypeError) as error:
            cause = cause if isinstance(cause, InputError) else error
    else:
        raise (
            cause
            if isinstance(cause, InputError)
            else InputError(f"The directions raised {type(cause).__name__}: {cause}")
        )
    size = 2.0 ** np.ceil(np.log2(np.max(np.abs(origin), initial=1.0)))
    axes, trial = (
        np.array([at(size * e) - origin for e in np.eye(count)]) / size,
        np.cos(np.arange(count) + 1.0),
    )
    is_straight = np.allclose(
        at(size * trial), origin + size * trial @ axes, rtol=0, atol=1e-9 * size
    )
    if not is_straight or not np.allclose(axes @ axes.T, np.eye(count), rtol=0, atol=1e-9):
        metric = np.round(axes @ axes.T, 6).tolist() if is_straight else "not constant"
        raise InputError(
            f"The directions are not canonically normalised: their kinetic matrix is {metric}, and "
            "must be the identity. A complex scalar is (phi[0] + 1j * phi[1]) / 2**0.5."
        )
    axes[np.abs(axes) < 1e-14] = 0.0
    return np.vstack([origin, axes])


def trace_terms(
    content: Content,
    potential: Terms,
    yukawa: Terms,
    shapes: Mapping[str, Any],
    wrap: type = _Parameters,
) -> Tape:
    """The potential, the Yukawa terms and the gauge couplings, for parameters of given shapes."""
    multiplets = (*content.scalars, *content.fermions)

    def terms(*inputs: Any) -> list[Any]:
        fields = _Fields(zip((field.name for field in multiplets), inputs))
        params = wrap(zip(shapes, inputs[len(multiplets) :]))
        found = [
            explained_call("The potential", potential, fields, params),
            explained_call("`yukawa`", yukawa, fields, params),
        ]
        for group, coupling in content.couplings.items():
            found.append(explained_call(f"The coupling of {group!r}", _gauge, coupling, params))
        return found

    inputs = [jax.ShapeDtypeStruct(f.shape, float if f.is_real else complex) for f in multiplets]
    inputs += [jax.ShapeDtypeStruct(shape, float) for shape in shapes.values()]
    return Tape(jax.make_jaxpr(terms)(*inputs), stand_ins=False)


class Stack(NamedTuple):
    """The blocks that make one species."""

    blocks: list[Block]
    bare: Evaluable
    thermal: Evaluable


def _stack(blocks: list[Block]) -> Stack:
    bare, thermal = (np.array([block[i] for block in blocks]) for i in (3, 4))
    return Stack(blocks, *(Evaluable(x[:, 0, 0] if len(x[0]) == 1 else x) for x in (bare, thermal)))


def _dense(matrix: Any, size: int) -> np.ndarray:
    entries = (matrix.get(place, ZERO) for place in itertools.product(range(size), repeat=2))
    return np.fromiter(entries, object).reshape(size, size)


class Derivation:
    """All that follows from one reading."""

    def __init__(self, content: Content, tape: Tape, names: list[str], line: np.ndarray) -> None:
        try:
            self.expansion = Expansion(tape, list(content.polynomials().values()), names)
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
        potential, yukawa, *couplings = self.expansion.outputs
        if potential.shape:
            raise InputError(
                f"The potential must return a scalar, not the shape {potential.shape}."
            )
        self._content, self._potential, self.line = content, potential[()], line
        check_terms(content, self._potential, yukawa := total(yukawa.flat))
        gauge = {name: g[()] for name, g in zip(content.ranks, couplings)}
        tree, self._heat, self.sectors = masses_along(content, self._potential, yukawa, gauge, line)
        self.tree_terms, self.tree = tree, Evaluable(np.full((), tree, object))
        self.blocks = [block for sector in self.sectors for block in blocks_of(sector)]
        stacks: dict[Any, list[Block]] = {}
        for block in (block for block in self.blocks if not block.is_massless):
            stacks.setdefault(
                (block.kind == "fermion", len(block.bare), block.is_resummed), []
            ).append(block)
        self.stacks = list(map(_stack, stacks.values()))

    @property
    def layout(self) -> list[Any]:
        """What the list of species depends on."""
        return [(b.kind, b.members, b.is_massless, b.is_resummed) for b in self.blocks]

    def radiation(self, is_fermion: bool) -> int:
        """The massless states. In Landau gauge a ghost takes one from each vector's three."""
        own = [b for b in self.blocks if b.is_massless and (b.kind == "fermion") == is_fermion]
        return sum(b.dof * len(b.bare) for b in own) - len(self._content.group_of) * (
            not is_fermion
        )

    @functools.cached_property
    def whole(self) -> list[tuple[Evaluable, Evaluable]]:
        """Each sector as one matrix, and its thermal part."""
        dense = lambda sector, matrix: Evaluable(_dense(matrix, len(sector.labels)))
        return [
            (dense(sector, sector.bare), dense(sector, sector.thermal)) for sector in self.sectors
        ]

    @functools.cached_property
    def symmetries(self) -> np.ndarray:
        return symmetries(self._content, self._potential)


class Reading(NamedTuple):
    """A derivation, with the numbers that its functions hold now."""

    key: Any
    derivation: Derivation
    constants: list[Any]

    def couplings(self, params: Mapping[str, Any]) -> Any:
        given = (real(value, name) for name, value in params.items())
        values = [jnp.asarray(x, float) if is_traced(x) else np.asarray(x, float) for x in given]
        return self.derivation.expansion.compiled_couplings(self.constants, *values)


class Reader:
    """Reads at every call, and derives again only if something has changed."""

    def __init__(self, content: Content, potential: Terms, yukawa: Terms, directions: Any) -> None:
        self.content, self._functions, self._directions = content, (potential, yukawa), directions
        self.n = len(read_line(content, directions)) - 1
        self.latest: Reading | None = None
        self._known: dict[Any, Derivation] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"latest": None, "_known": {}}

    def __call__(self, shapes: Mapping[str, Any]) -> Reading:
        tape = trace_terms(self.content, *self._functions, shapes)
        line, constants = (
            read_line(self.content, self._directions, self.n),
            list(tape.constants.values()),
        )
        numbers = tuple(None if is_traced(x) else np.asarray(x).tobytes() for x in constants)
        key = (tape.key, tuple(shapes), numbers, line.tobytes())
        if (derivation := self._known.get(key)) is None:
            derivation = Derivation(self.content, tape, list(shapes), line)
            self._known = dict(list(self._known.items())[-_MOST_REMEMBERED:]) | {key: derivation}
        reading = Reading(key, derivation, constants)
        self.latest = None if is_traced(constants) else reading
        return reading

    def guess_parameters(self) -> dict[str, tuple[()]] | None:
        """The names that the functions ask for; None if they do not work as single numbers."""
        names: dict[str, tuple[()]] = {}

        class Asked(dict):
            def __missing__(self, name: str) -> Any:
                names[name] = ()
                return jnp.full((), 0.5)

            def get(self, name: Any, default: Any = None) -> Any:
                return self[name]

        try:
            trace_terms(self.content, *self._functions, {}, Asked)
        except TermsFailed:
            if not names:
                raise
            return None
        return dict(sorted(names.items()))
