"""Whether a function still computes what it did, without tracing it.

The function is run on symbols that write down every operation and every number they meet. Equal
transcripts are equal computations, however the function came by its numbers. This saves 20 to 80 ms
in each call for the built-in one-loop models, which is about as long as a fused history takes.

Symbols know only Python's arithmetic. Any other use of one, such as a call of `jnp`, a comparison
or an `isinstance`, spoils the transcript even if the function catches the error, and the function
is then known by what it can reach (`reach.py`). Failing that too, JAX must trace.

For example, `lambda x: 2.0 * x` leaves the *transcript* "line 0 is the input; line 1 is line 0
times 2.0". `staging.py` uses that as the key under which it remembers the traced function. A *word*
is the hashable form in which one value is written down: for a symbol, the number of its line.
"""

import inspect
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays import Array
from .reach import is_derivative, reach_of, with_leaves
from .tape import Tape

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul")
_REFUSED = """
    array bool ceil complex contains delitem eq float floor format ge getattr gt hash index int
    invert le lt ne pos reduce_ex repr round setitem str trunc
    and divmod floordiv lshift mod or rshift xor
    rand rdivmod rfloordiv rlshift rmod ror rrshift rxor
"""


class _Lines(list[Hashable]):
    """A transcript in the making."""

    is_spoilt = False


class Symbol:
    """A value in a transcript, known by the line that made it. `sample` has its shape."""

    __array_priority__ = 100  # NumPy's operators then leave the work to ours.

    def __init__(self, lines: _Lines, sample: Array, *line: Hashable) -> None:
        self.lines, self.sample, self.number = lines, sample, len(lines)
        lines.append(line)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        """Mark the transcript as spoilt, and raise: symbols cannot follow this operation."""
        self.lines.is_spoilt = True
        raise TypeError

    # A failed `isinstance` asks for this.
    __class__ = property(_refuse)  # type: ignore[assignment]

    def __getitem__(self, index: Any) -> "Symbol":
        parts = index if isinstance(index, tuple) else (index,)
        try:
            if all(isinstance(part, int | slice | None) for part in parts):
                return Symbol(self.lines, self.sample[index], repr(index), self.number)
        except Exception:
            pass
        self._refuse()

    def __len__(self) -> int:
        return len(self.sample) if self.sample.ndim else self._refuse()

    def __iter__(self) -> Iterator["Symbol"]:
        return (self[i] for i in range(len(self)))

    def __neg__(self) -> "Symbol":
        return Symbol(self.lines, self.sample, "neg", self.number)

    def __abs__(self) -> "Symbol":
        return Symbol(self.lines, self.sample, "abs", self.number)


# No function of JAX may take one for a constant, as `jax.debug.print` would.
jax.tree_util.register_pytree_node(Symbol, Symbol._refuse, Symbol._refuse)  # type: ignore[type-var]


def _word(value: object) -> Hashable:
    """How a value is written down."""
    if isinstance(value, Symbol):
        return value.number
    if isinstance(value, float | int | None):
        return type(value).__name__, value or repr(
            value
        )  # 0.0 and -0.0 are equal, but not the same.
    if isinstance(value, list | tuple):
        return "list", *map(_word, value)
    if not isinstance(value, np.ndarray | np.generic | complex | jax.Array):
        raise TypeError
    array = np.asarray(value)
    return array.shape, array.dtype.name, array.tobytes()


def _binary(name: str, is_reflected: bool) -> Callable[[Symbol, Array], Symbol]:
    """Make the method of `Symbol` for one operator: `__mul__`, say, or if reflected `__rmul__`."""
    shaped = operator.matmul if name == "matmul" else operator.mul

    def method(self: Symbol, other: Array) -> Symbol:
        is_symbol, sample = isinstance(other, Symbol), self.sample
        if not is_symbol and isinstance(other, list | tuple):  # JAX would refuse it.
            self._refuse()
        try:
            word = _word(other)
            if is_symbol or name == "matmul" or not isinstance(other, float | int):
                theirs = other.sample if is_symbol else np.ones(np.shape(other))
                sample = shaped(theirs, sample) if is_reflected else shaped(sample, theirs)
        except Exception:
            self._refuse()
        return Symbol(self.lines, sample, name, is_reflected, self.number, word)

    return method


for _name in _ARITHMETIC:
    setattr(Symbol, f"__{_name}__", _binary(_name, False))
    setattr(Symbol, f"__r{_name}__", _binary(_name, True))
for _name in _REFUSED.split():
    setattr(Symbol, f"__{_name}__", Symbol._refuse)


def _written(lines: _Lines, function: Callable[..., PyTree], args: Sequence[PyTree]) -> Hashable:
    """The word for the result of a function of symbols; None if they could not follow it."""
    was_spoilt, lines.is_spoilt = lines.is_spoilt, False
    try:
        word = _word(function(*args))
    except Exception:
        word = None
    is_spoilt, lines.is_spoilt = lines.is_spoilt, was_spoilt
    return None if is_spoilt else word


def transcript_of(function: Callable[..., PyTree], inputs: Sequence[Array]) -> Hashable:
    """What `function` does to arrays of the shapes of `inputs`; None if only JAX can tell."""
    lines = _Lines()
    symbols = [Symbol(lines, np.zeros(x.shape)[()], x.shape, x.dtype) for x in inputs]
    word = _written(lines, function, symbols)
    return None if word is None else (word, *lines)


def _is_symbol(node: object) -> bool:
    return isinstance(node, Symbol)


def _reached_word(function: Callable[..., PyTree], args: PyTree) -> Hashable:
    """The word for a function that symbols cannot follow, from its reach; None if that is open."""
    by_line = lambda leaf: ("symbol", leaf.number) if type(leaf) is Symbol else leaf
    return reach_of((function, with_leaves(by_line, args)))


def _traced_word(function: Callable[..., PyTree], args: PyTree) -> Hashable:
    """The word for a function that symbols cannot follow, from its tape."""
    leaves, structure = jax.tree.flatten(args, _is_symbol)
    symbols = [leaf for leaf in leaves if isinstance(leaf, Symbol)]

    def of_symbols(*values: Array) -> PyTree:
        rest = iter(values)
        merged = [next(rest) if isinstance(x, Symbol) else x for x in leaves]
        return function(*jax.tree.unflatten(structure, merged))

    shapes = [jax.ShapeDtypeStruct(np.shape(symbol.sample), np.float64) for symbol in symbols]
    traced, results = jax.make_jaxpr(of_symbols, return_shape=True)(*shapes)
    tape = Tape(traced, stand_ins=False)
    return tape.key, jax.tree.structure(results), _word([*symbols, *tape.constants.values()])


def result_of(phi: Symbol, rule: Hashable, parts: list[tuple[Any, tuple[PyTree, ...]]]) -> Symbol:
    """Write a whole calculation of ctjax's own, such as the one-loop sum, as one line.

    `rule` names the calculation, and `phi` is any symbol of the transcript. `parts` are what it
    depends on: pairs of a value or a function, and the arguments that the function takes. Only the
    functions that symbols cannot follow are traced. Of `jax.hessian(f)`, only `f` is read. Returns
    the symbol for the scalar result.
    """
    was_spoilt, phi.lines.is_spoilt = phi.lines.is_spoilt, True  # until all parts have been read
    words: list[Hashable] = []
    shared: dict[Hashable, Hashable] = {}
    for part, args in parts:
        if hasattr(part, "read_as"):  # Many parts follow from one source, which is read once.
            owner, read = part.read_as(*args)
            words.append((part, _word(jax.tree.leaves(args, _is_symbol))))
            shared[owner] = shared.get(owner) or read()
            continue
        if not callable(part):
            words.append(_word(part))
            continue
        source = inspect.unwrap(part, stop=lambda f: not is_derivative(f))
        if (word := _written(phi.lines, source, args)) is None:
            word = _reached_word(source, args) or _traced_word(source, args)
        words.append(word if source is part else (part, word))
    phi.lines.is_spoilt = was_spoilt
    return Symbol(phi.lines, np.float64(0), rule, *words, *shared.values())
