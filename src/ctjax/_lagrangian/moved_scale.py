"""The one-loop potential of a Lagrangian at another renormalisation scale, with its couplings run.

The exact potential does not depend on Q, once the couplings follow their beta functions. What is
left at one loop is therefore of higher order, and `uncertainty` takes it as the theory's error.

The masses are derived again for the general theory of `beta.py`, so that numbers run as well as
names, and generated terms and kinetic mixing are kept. Counterterms keep the values that they have
at the user's own Q: they define which MS-bar theory is meant, and that must not change.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from .._arrays import Array, FieldPoint, Scalar
from .._compilation.tape import sealed
from .._numerics.eager import is_known_that
from .._potential.names import OwnParams, Params
from .._potential.one_loop import Ingredients, Loop, carried_by, one_loop_potential
from .._reporting.errors import failure
from .._reporting.status import Code
from .background import Background, species_of
from .beta import Running
from .derivation import Derivation, SortedMasses
from .directions import scalars_along
from .fields import Content
from .flow import State, run_to
from .masses import Sector
from .matrices import Matrix
from .reading import Memory, shapes_of
from .tables import Evaluable


@functools.partial(sealed, static_argnums=0)
def _state_at(running: Running, couplings: Array, factor: Scalar) -> State:
    return run_to(running, running.state_of(couplings), jnp.log(factor))[0]


class _General:
    """The one-loop potential as a function of the state, of Q and of the counterterms.

    It takes those in a dict in place of `params`, with the user's own under `"params"`.
    """

    def __init__(self, content: Content, derivation: Derivation, loop: Loop) -> None:
        self.running = running = Running(content, derivation.expansion)
        th, along = running.theory, scalars_along(derivation.line)
        running.check_directions(th.V + th.heat, running.generic_states[-1], derivation.line)
        entries = lambda matrix: matrix.substituted(along).entries
        W, thermal = entries(th.W), entries(Matrix.hessian(th.heat, th.scalars))
        sectors = [
            Sector("scalar", content.scalar_labels, entries(th.S), thermal),
            Sector("transverse", content.vector_labels, W, {}),
            Sector("longitudinal", content.vector_labels, W, th.debye.entries),
            Sector("fermion", content.fermion_labels, entries(th.F), {}),
        ]
        masses = SortedMasses(sectors, ghosts=len(content.group_of))
        polynomial = Evaluable(np.full((), th.V.substituted(along), object))

        def part(pick: Callable[[SortedMasses], Evaluable]) -> Callable[..., Array]:
            """A mass, of `(phi, p)`, or a thermal mass, of `(phi, T, p)`."""
            own = pick(masses)
            return lambda phi, *x: own(phi, x[-1]["state"], jnp) * (x[0] ** 2 if x[:-1] else 1)

        def tree(phi: FieldPoint, p: OwnParams) -> Scalar:
            counterterms = jnp.sum(p["shifts"] * loop.operators(phi, p["params"]))
            return polynomial(phi, p["state"], jnp) + counterterms

        species = list(species_of(masses, part))
        is_resummed = any(getattr(s, "thermal_mass_sq", None) for s in species)
        daisy = (loop.daisy or "none") if is_resummed else None
        self.V = one_loop_potential(tree, species, renorm_scale=lambda p: p["Q"], daisy=daisy)
        self.loop: Loop = carried_by(self.V, "loop")


class MovedScale:
    """A potential `V(phi, T, params)` from `one_loop_potential`, with Q multiplied by `factor`."""

    def __init__(self, background: Background, loop: Loop, factor: float, memory: Memory) -> None:
        self.background, self._own, self._factor, self._memory = background, loop, factor, memory
        self.loop = loop._replace(
            read=self._read,
            scale=lambda params: factor * loop.scale(params),
            runaway_margin=self._runaway_margin,
        )

    def _general(self, params: Params) -> tuple[_General, OwnParams]:
        """The general potential, and what it takes for these parameters."""
        reader, Q = self.background.reader, self._factor * self._own.scale(params)
        reading = reader(shapes_of(params))
        derive = lambda: _General(reader.content, reading.derivation, self._own)
        general = self._memory.recall(reading.key, derive)
        state = _state_at(general.running, reading.couplings(params), np.float64(self._factor))
        if is_known_that(np.isnan, state):
            raise failure(Code.landau_pole, f"Q cannot be moved by a factor of {self._factor:g}.")
        return general, {
            "state": state,
            "Q": Q,
            "shifts": self._own.shifts(params),
            "params": params,
        }

    def _read(self, params: Params, phi: FieldPoint, T: Scalar) -> Ingredients:
        general, inputs = self._general(params)
        return general.loop.read(inputs, phi, T)

    def _runaway_margin(self, false: Array, true: Array, T: Scalar, params: Params) -> Scalar:
        general, inputs = self._general(params)
        return general.loop.runaway_margin(false, true, T, inputs)

    def __call__(self, phi: FieldPoint, T: Scalar, params: Params) -> Scalar:
        general, inputs = self._general(params)
        return general.V(phi, T, inputs)
