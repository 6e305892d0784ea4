"""A recorded function, which runs in NumPy to be checked and in JAX to be solved.

A NaN in the unused branch of a `where` would spread to the derivatives of the branch that is used.
So each value is kept finite, and comes with flags that say where it is undefined.

A `Formula` is the list of operations that `recording.py` wrote down. An operation's *place* is its
index in that list. The constants of the user's function, its *numbers*, are passed separately, so
one formula serves for all couplings. `xp` is the library that runs it, `numpy` or `jax.numpy`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Scalar
from .._compilation.staging import Snapshot
from . import operations
from .operations import EXPONENTIALS, Flags, Values
from .recording import COMPARISONS, Operation

_OF_ALL_ENTRIES = ("sum", "sort", "eigenvalues")


class _Result(NamedTuple):
    """The value of an operation. `undefined` is None if it is defined everywhere."""

    value: Values
    undefined: Flags | None = None


def _either(*flags: Flags | None) -> Flags | None:
    """Combine flags by "or", where None stands for flags that are all false."""
    given = [flag for flag in flags if flag is not None]
    return functools.reduce(lambda a, b: a | b, given) if given else None


def _carry_out(
    step: Operation, given: Sequence[_Result], xp: ModuleType, compute: Callable[..., Values]
) -> _Result:
    """One operation, in the library `xp`. `compute(args)` does those that only do arithmetic."""
    args, flags = zip(*given)
    x, undefined = args[0], None
    is_flagged = any(flag is not None for flag in flags)
    full = lambda i: xp.broadcast_to(False if flags[i] is None else flags[i], args[i].shape)
    match step.name:
        case "slice":
            part = slice(step.detail, step.detail + step.size)
            return _Result(x[part], full(0)[part] if is_flagged else None)
        case "join":
            undefined = xp.concatenate(list(map(full, range(len(args))))) if is_flagged else None
            return _Result(xp.concatenate(args), undefined)
        case "where":
            holds = x != 0 if flags[0] is None else (x != 0) | flags[0]  # NaN counts as true.
            undefined = xp.where(holds, full(1), full(2)) if is_flagged else None
            return _Result(xp.where(holds, args[1], args[2]), undefined)
        case "require":
            return _Result(0 * x, x == 0)
        case "isnan":
            return _Result(1.0 * _either(xp.isnan(x), *flags))  # type: ignore[operator]
    undefined = _either(*flags)
    if step.name in _OF_ALL_ENTRIES and is_flagged:
        undefined = xp.any(undefined, axis=0, keepdims=True)
    value = xp.sum(x, axis=0, keepdims=True) if step.name == "sum" else compute(args)
    if step.name in COMPARISONS:
        return _Result(1.0 * (value if undefined is None else value & ~undefined))
    return _Result(value, _either(undefined, operations.outside_domain(step, args)))


class Formula(NamedTuple):
    """Operations, of which the last gives the function's value."""

    operations: tuple[Operation, ...]

    def needed(self) -> list[int]:
        """The places of the operations on which the value depends, in order."""
        needed = {len(self.operations) - 1}
        for place, step in reversed(list(enumerate(self.operations))):
            needed.update(step.inputs if place in needed else ())
        return sorted(needed)

    def _run(
        self,
        inputs: Sequence[Values],
        numbers: Values,
        xp: ModuleType,
        compute: Callable[[int, Sequence[Values]], Values],
        fixed: Mapping[int, _Result],
    ) -> dict[int, _Result]:
        """The result at each place, where it is not already `fixed`."""
        known = dict(fixed)
        for place in (place for place in self.needed() if place not in fixed):
            step = self.operations[place]
            if step.name == "input":
                known[place] = _Result(inputs[step.detail])
            elif step.name == "numbers":
                known[place] = _Result(numbers[step.detail : step.detail + step.size])
            else:
                given = [known[i] for i in step.inputs]
                known[place] = _carry_out(step, given, xp, functools.partial(compute, place))
        return known

    def _value(self, known: Mapping[int, _Result], xp: ModuleType) -> Values:
        """The function's value: the result of the last operation, or NaN where undefined."""
        value, undefined = known[len(self.operations) - 1]
        return (value if undefined is None else value * xp.where(undefined, np.nan, 1.0))[0]

    def in_numpy(
        self, inputs: Sequence[Values], numbers: Values, users_J: Sequence[Callable[..., Values]]
    ) -> tuple[Values, list[Values]]:
        """The values at many points, and the eigenvalues of each matrix on the way."""
        compute = lambda place, args: operations.in_numpy(self.operations[place], args, users_J)
        known = self._run(inputs, numbers, np, compute, {})
        spectra = [known[i].value for i in known if self.operations[i].name == "eigenvalues"]
        return self._value(known, np), spectra

    def _entries_in_use(self, known: Mapping[int, _Result]) -> dict[int, Flags]:
        """Which entries of each result reach the value, and are not in a branch that is unused."""
        used = {len(self.operations) - 1: jnp.ones(1, bool)}
        for place in reversed(self.needed()):
            step = self.operations[place]
            if place not in used or step.name in (*COMPARISONS, "isnan"):
                continue
            own, sizes = used[place], [self.operations[i].size for i in step.inputs]
            shares = [own] * len(sizes)
            if step.name == "where":
                holds = known[step.inputs[0]].value != 0
                shares = [own, own & holds, own & ~holds]
            elif step.name == "slice":
                shares = [jnp.pad(own, (step.detail, sizes[0] - step.detail - step.size))]
            elif step.name == "join":
                shares = jnp.split(own, np.cumsum(sizes)[:-1])
            for i, size, share in zip(step.inputs, sizes, shares):
                is_entrywise = len(share) == size and step.name not in _OF_ALL_ENTRIES
                share = share if is_entrywise else jnp.full(size, jnp.any(share))
                used[i] = used[i] | share if i in used else share
        return used

    def in_jax(self, inputs: Sequence[Values], numbers: Values, spread: Scalar) -> Scalar:
        """The value at one point, from the flat arguments and the function's own numbers.

        An exponential may overflow in an unused branch, where 0 × ∞ would spoil the gradient. A
        first pass then finds which of its entries are used, and the rest get the argument zero.
        """
        steps = {place: self.operations[place] for place in self.needed()}
        exponential: set[int] = set()
        for place, step in steps.items():
            if step.name in EXPONENTIALS or exponential.intersection(step.inputs):
                exponential.add(place)
        used: dict[int, Flags] = {}

        def compute(place: int, args: Sequence[Values]) -> Values:
            step = steps[place]
            if step.name in EXPONENTIALS and place in used:
                args = [jnp.where(used[place], args[0], 0.0)]
            return operations.in_jax(step, args, step.inputs[-1] in exponential, spread)

        known = self._run(inputs, numbers, jnp, compute, {})
        if any(steps[place].name == "where" for place in exponential):
            used.update(self._entries_in_use(known))
            is_kept = lambda i: i not in exponential or steps[i].name in (*COMPARISONS, "isnan")
            kept = {place: result for place, result in known.items() if is_kept(place)}
            known = self._run(inputs, numbers, jnp, compute, kept)
        return self._value(known, jnp)


@functools.lru_cache(maxsize=64)
def as_function(formula: Formula) -> Snapshot:
    """The formula as a function in JAX of its arguments and then of its numbers.

    Equal eigenvalues are moved apart by some s. That adds a force of order s, whose sign flips
    where they cross, so a minimum there would look like a cusp. In 2 V(s) − V(2s) it cancels.
    """

    @jax.jit
    def function(*args: Values) -> Scalar:
        inputs = [jnp.ravel(x).astype(float) for x in args[:-1]]
        value = functools.partial(formula.in_jax, inputs, args[-1])
        if all(step.name != "eigenvalues" for step in formula.operations):
            return value(1.0)
        once, twice = jax.vmap(value)(np.array([1.0, 2.0]))
        return 2 * once - twice

    return Snapshot(function)
