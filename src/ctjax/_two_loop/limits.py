"""Where the two-loop potential holds, and what a result says when it lies outside.

The matching is a series in m/T. It ends at m = 2πT for a boson and at m = πT for a fermion, and the
*heaviness* of a field is its mass over that limit. The couplings must also be small at μ, which
bounds the range of T. And a transition must be strong enough for perturbation theory to see it.

`limits_of` gives the means to measure the first two for a model, or None if the model holds no
two-loop potential. `judged` gives a result its `Doubts`, and the status that follows from them.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, FieldPoint, Scalar
from .._compilation.function import Function
from .._compilation.kernels import kernel
from .._compilation.staging import record
from .._compilation.tape import sealed
from .._compilation.tracers import concrete, is_concrete
from .._numerics.eager import xp_of
from .._numerics.implicit import frozen
from .._numerics.inputs import as_array
from .._numerics.linalg import spectral_radius
from .._potential.model import Model, Theory, has_two_loops
from .._potential.names import Params, Potential
from .._reporting.errors import CtjaxError, InputError, failure
from .._reporting.results import Result, show, with_changes
from .._reporting.status import Code, code_of, status_of
from .calls import Call, calls_in
from .cooling_table import CoolingTable
from .potential import landau_pole
from .reduction import Reduction, Scales

Judged = TypeVar("Judged", bound=Result)
Heaviness = Float[Array, "*points 3"]  # of the heaviest scalar, vector and fermion

_KINDS = (("scalar", 2), ("gauge boson", 2), ("fermion", 1))  # Each ends at this multiple of πT.
_DOUBTFUL = 0.5  # At this heaviness each term of the series is a quarter of the one before.
# On the lattice, SU(2) with a doublet has only a crossover beyond λ₃/g₃² = 0.102 (hep-lat/9704013).
# Perturbation theory goes on finding a transition there, with a jump below about this Δφ/T.
_WEAK = 0.5
_POINTS = 16  # in one call of the kernel
_SQUARINGS = 12  # They give the largest m² to 0.03%, even if a dozen fields share it.


@functools.partial(sealed, static_argnums=0)
def _states(reduction: Reduction, couplings: Array, scales: Scales) -> CoolingTable:
    return reduction.tabulate(couplings, scales, lambda state: state)


@functools.partial(sealed, static_argnums=0)
def _heaviness(
    reduction: Reduction, states: CoolingTable, scales: Scales, phi: FieldPoint, T: Scalar
) -> Heaviness:
    """The largest masses over their limits, with the couplings at μ and without thermal masses."""
    squares = reduction.squared_masses(states(scales.log_ratio(T)), phi)
    masses = jnp.sqrt(jnp.stack([spectral_radius(matrix, _SQUARINGS) for matrix in squares]))
    return masses / (np.array([factor for _, factor in _KINDS]) * math.pi * T)


def _measure(
    V: Potential, names: list[str], points: Float[Array, "k n+1"], *values: Array
) -> tuple[Heaviness, Float[Array, "2"]]:
    """The heaviness at rows (φ, T), and the range of T in which the couplings are small."""

    def of_call(call: Call) -> tuple[Heaviness, Array]:
        inputs = call.potential.inputs(call.params, call.variation)
        states, scales = _states(*inputs), inputs.scales
        heaviness = _heaviness(inputs.reduction, states, scales, jnp.asarray(call.phi), call.T)
        return heaviness, scales.temperature(states.limits)

    def at(point: Array) -> tuple[Heaviness, Array]:
        calls = calls_in(V, point[:-1], point[-1], dict(zip(names, values)))
        heaviness, ranges = map(jnp.stack, zip(*map(of_call, calls)))
        return heaviness.max(axis=0), jnp.stack([ranges[:, 0].max(), ranges[:, 1].min()])

    heaviness, ranges = jax.vmap(at)(points)
    return heaviness, ranges[0]


@kernel
def _measured(
    measure: Function, points: Float[Array, "k n+1"], values: list[Array]
) -> tuple[Heaviness, Float[Array, "2"]]:
    heaviness, temperatures = measure(points, *values)
    return jnp.nan_to_num(heaviness), temperatures


class Doubts(NamedTuple):
    """How far one moment of a history lies from the limits of the two-loop potential."""

    T: Scalar
    heaviness: Heaviness
    jump: Scalar = np.float64(np.nan)  # Δφ of a transition

    @property
    def is_beyond(self) -> Array:
        """Whether a field is too heavy for the series."""
        return self.heaviness.max(axis=-1) >= 1

    def heavy_note(self) -> Iterator[str]:
        """A sentence if a field is heavy for the temperature."""
        (kind, factor), share = _KINDS[np.argmax(self.heaviness)], float(np.max(self.heaviness))
        if share >= _DOUBTFUL:
            verdict = "does not hold" if share >= 1 else "loses accuracy: see `uncertainty`"
            yield (
                f"At T = {show(self.T, 5)} a {kind} has the mass {share * factor:.3g} pi T. The "
                f"series in m/T ends at {factor} pi T, so the two-loop potential {verdict}."
            )

    def weak_note(self) -> Iterator[str]:
        """A sentence if a transition is too weak for perturbation theory."""
        if self.jump < _WEAK * self.T:
            change = f"jump by only {self.jump / self.T:.2g} T" if self.jump else "do not jump"
            yield (
                f"At T = {show(self.T, 5)} the fields {change}. Perturbation theory cannot tell so "
                "weak a transition from a crossover, and can make a short-lived phase of one."
            )

    def notes(self) -> list[str]:
        """All sentences; none under `jit`, or for a batch."""
        if not is_concrete(self) or np.ndim(self.T):
            return []
        known = concrete(self)
        return [*known.heavy_note(), *known.weak_note()]


class Limits:
    """The limits of a model that holds a two-loop potential, at given parameters."""

    def __init__(self, model: Model, params: Params, n: int) -> None:
        self._values, self._n = (
            [as_array(x, name) for name, x in sorted(frozen(dict(params)).items())],
            n,
        )
        measure = functools.partial(_measure, model.potential, sorted(params))
        self._measure = frozen(record(measure, np.ones((_POINTS, n + 1)), *self._values)[0])

    def _at(self, points: Float[Array, "k n+1"]) -> tuple[Heaviness, Float[Array, "2"]]:
        padded = points[np.minimum(np.arange(_POINTS), len(points) - 1)]
        heaviness, temperatures = _measured(self._measure, padded, self._values)
        return heaviness[: len(points)], temperatures

    @functools.cached_property
    def temperatures(self) -> Float[Array, "2"]:
        """The least and the greatest T at which the couplings are small; NaN if there is none."""
        return self._at(np.ones((1, self._n + 1)))[1]

    def holds_at(self, T: Scalar) -> Array:
        """Whether the couplings are small at a temperature."""
        return (self.temperatures[0] <= T) & (T <= self.temperatures[1])

    def landau_pole(self, what: str) -> CtjaxError:
        """The error for `what`, which lies outside the range of temperatures."""
        return landau_pole(concrete(self.temperatures), what)

    def heaviness(self, points: Float[Array, "k n+1"]) -> Heaviness:
        """The heaviness at each row (φ, T)."""
        blocks = (points[start : start + _POINTS] for start in range(0, len(points), _POINTS))
        found = [self._at(block)[0] for block in blocks]
        return xp_of(found).concatenate(found)

    def blame(self, error: CtjaxError, phi: FieldPoint, T: float) -> CtjaxError:
        """`error`, or a better one if the solve has failed where a field is too heavy anyway."""
        doubts = self.doubts(np.float64(T), phi)
        if isinstance(error, InputError) or not doubts.is_beyond:
            return error
        cause = f"The solve failed beyond the range of the potential: {next(doubts.heavy_note())}"
        return failure(Code.heavy_field, f"{cause} A higher `T_min` may avoid that.")

    def doubts(self, T: Scalar, *minima: FieldPoint) -> Doubts:
        """The doubts at a temperature: of one minimum, or of a transition between two."""
        T, minima = frozen((T, minima))
        xp = xp_of((T, minima))
        points = xp.stack([xp.append(phi, T) for phi in minima])
        doubts = Doubts(T=T, heaviness=self.heaviness(points).max(axis=0))
        return doubts._replace(jump=xp.linalg.norm(minima[1] - minima[0])) if minima[1:] else doubts


def limits_of(model: Model, params: Params, theory: Theory) -> Limits | None:
    """The limits of a model's two-loop potential; None if it holds none."""
    if not has_two_loops(theory.V):
        return None
    return Limits(model, params, n=theory.V.program.shapes[0][0])


def judged(result: Judged, doubts: Doubts) -> Judged:
    """A result that is no longer ok if a field is too heavy. One with notes keeps the doubts."""
    code = code_of(result.status)  # type: ignore[attr-defined]
    is_failed = (code == Code.ok) & doubts.is_beyond
    code = xp_of(is_failed).where(is_failed, np.int32(Code.heavy_field), code)[()]
    kept = {"_doubts": doubts} if hasattr(result, "notes") else {}
    return with_changes(result, status=status_of(code), **kept)
