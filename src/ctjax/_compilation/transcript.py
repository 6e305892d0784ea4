"""Whether a function still computes what it did, a hundred times quicker than by tracing it.

The function is run on symbols that write down every operation and every number they meet. Equal
transcripts are equal computations, however the function came by its numbers. Symbols know only
Python's arithmetic. Anything else, such as a call of `jnp`, stops the run, and JAX must trace.
"""

import inspect
import operator
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .tape import Tape

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul")
_DERIVATIVES = ("jacfun", "grad_f")  # what `jax.hessian`, `jacfwd`, `jacrev` and `grad` return


class Symbol:
    """A value in a transcript, known by the line that made it. `sample` has its shape."""

    __array_ufunc__ = None

    def __init__(self, lines: list[Any], sample: Any, *line: Any) -> None:
        self.lines, self.sample, self.number = lines, sample, len(lines)
        lines.append(line)

    def __getitem__(self, index: Any) -> "Symbol":
        parts = index if isinstance(index, tuple) else (index,)
        if not all(isinstance(part, int | slice | None) for part in parts):
            raise TypeError
        return Symbol(self.lines, self.sample[index], repr(index), self.number)

    def __len__(self) -> int:
        return len(self.sample)

    def __iter__(self) -> Iterator["Symbol"]:
        return (self[i] for i in range(len(self)))

    def __neg__(self) -> "Symbol":
        return Symbol(self.lines, self.sample, "neg", self.number)

    def __abs__(self) -> "Symbol":
        return Symbol(self.lines, self.sample, "abs", self.number)

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError

    __bool__ = __eq__ = __ne__ = __array__ = __repr__ = _refuse


# No function of JAX may take one for a constant, as `jax.debug.print` would.
jax.tree_util.register_pytree_node(Symbol, Symbol._refuse, Symbol._refuse)


def _word(value: Any) -> Any:
    """How a value is written down."""
    if isinstance(value, Symbol):
        return value.number
    if isinstance(value, float | int | None):
        return type(value), value
    if isinstance(value, list | tuple):
        return "list", *map(_word, value)
    if not isinstance(value, np.ndarray | np.generic | complex | jax.Array):
        raise TypeError
    array = np.asarray(value)
    return array.shape, array.dtype.name, array.tobytes()


def _binary(name: str, is_reflected: bool) -> Callable[[Symbol, Any], Symbol]:
    shaped = operator.matmul if name == "matmul" else operator.mul

    def method(self: Symbol, other: Any) -> Symbol:
        word, sample = _word(other), self.sample
        if not isinstance(other, float | int):
            theirs = other.sample if isinstance(other, Symbol) else np.ones(np.shape(other))
            sample = shaped(theirs, sample) if is_reflected else shaped(sample, theirs)
        return Symbol(self.lines, sample, name, is_reflected, self.number, word)

    return method


for _name in _ARITHMETIC:
    setattr(Symbol, f"__{_name}__", _binary(_name, False))
    setattr(Symbol, f"__r{_name}__", _binary(_name, True))


def transcript_of(function: Callable[..., Any], inputs: list[Any]) -> tuple[Any, ...] | None:
    """What `function` does to arrays of the shapes of `inputs`; None if only JAX can tell."""
    lines: list[Any] = []
    symbols = [Symbol(lines, np.zeros(x.shape)[()], x.shape, x.dtype) for x in inputs]
    try:
        return _word(function(*symbols)), *lines
    except Exception:
        return None


def _is_derivative(function: Any) -> bool:
    code = getattr(function, "__code__", None)
    if code is None or code.co_name not in _DERIVATIVES:
        return False
    return Path(code.co_filename).is_relative_to(Path(jax.__file__).parent)


def _is_symbol(node: Any) -> bool:
    return isinstance(node, Symbol)


def _traced_word(function: Callable[..., Any], args: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(args, _is_symbol)
    symbols = [leaf for leaf in leaves if isinstance(leaf, Symbol)]

    def of_symbols(*values: Any) -> Any:
        rest = iter(values)
        merged = [next(rest) if isinstance(x, Symbol) else x for x in leaves]
        return function(*jax.tree.unflatten(structure, merged))

    shapes = [jax.ShapeDtypeStruct(np.shape(symbol.sample), np.float64) for symbol in symbols]
    traced, results = jax.make_jaxpr(of_symbols, return_shape=True)(*shapes)
    tape = Tape(traced, stand_ins=False)
    return tape.key, jax.tree.structure(results), _word([*symbols, *tape.constants.values()])


def result_of(phi: Symbol, rule: Any, parts: list[tuple[Any, tuple[Any, ...]]]) -> Symbol:
    """The scalar that a fixed `rule` makes of some values, or functions with their arguments.

    Only the parts that symbols cannot read are traced. Of `jax.hessian(f)`, only `f` is read.
    """
    words: list[Any] = []
    shared: dict[Any, Any] = {}
    for part, args in parts:
        if hasattr(part, "read_as"):  # Many parts follow from one source, which is read once.
            owner, read = part.read_as(*args)
            words.append((part, _word(jax.tree.leaves(args, _is_symbol))))
            shared[owner] = shared.get(owner) or read()
            continue
        if not callable(part):
            words.append(_word(part))
            continue
        source = inspect.unwrap(part, stop=lambda f: not _is_derivative(f))
        try:
            word = _word(source(*args))
        except Exception:
            word = _traced_word(source, args)
        words.append(word if source is part else (part, word))
    return Symbol(phi.lines, np.float64(0), rule, *words, *shared.values())
