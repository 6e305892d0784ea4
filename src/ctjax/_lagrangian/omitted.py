"""Check whether the scalars that a model leaves out would spoil its history.

A model follows only the directions given to `Lagrangian.along`, and sets the other scalars, such as
a charged Higgs, to zero. The Lagrangian still knows them, so two questions can be asked. Does one
of them get a negative squared mass (`softest`)? Do they lead to a deeper minimum, or to a potential
without a lower bound (`way_down`)?

Both are put to the tree potential with its T² term, since the loop is summed only along the
directions.
"""

import numpy as np
from jaxtyping import Float

from .._compilation.tracers import concrete
from .._potential.names import Params
from .constraints import Constraints, checked_params, describe_sizes, find_constraints
from .derivation import Derivation, Reader
from .directions import ORTHONORMAL
from .reading import Memory
from .scalar_potential import MOST_SCALARS
from .tadpoles import meets_every_orbit

# Two searches that end in gauge images of one minimum agree to a few roundings. This leaves room.
_DISTINCT = 1e3


class OmittedScalars:
    """The scalars of a Lagrangian beyond the fields of a model."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._memory = reader, Memory()

    def constraints(self, params: Params) -> Constraints:
        """`Lagrangian.constraints`, for a caller that has only the model."""
        content, potential = self._reader.content, self._reader.potential
        return find_constraints(content, potential, checked_params(params), self._memory)

    def _at(self, params: Params) -> tuple[Derivation, np.ndarray]:
        """The derivation, and the values of its couplings, for these parameters."""
        params = concrete(dict(params))
        reading = self._reader.latest_for(params)
        return reading.derivation, np.asarray(reading.couplings(params))

    def softest(
        self, phi: Float[np.ndarray, "k n"], T: Float[np.ndarray, " k"], params: Params
    ) -> tuple[Float[np.ndarray, " k"], list[str]]:
        """At each point, the least m² + Π of the omitted scalars and the field that has it.

        The value is reported only if it is negative and below every m² + Π along the directions,
        and is otherwise zero. Goldstone bosons do not count.
        """
        derivation, couplings = self._at(params)
        scalars, origin, axes = derivation.whole["scalar"], derivation.line[0], derivation.line[1:]
        masses = scalars.bare.at_points(phi, couplings)
        masses += scalars.thermal.at_points(phi, couplings) * T[:, None, None] ** 2
        orbits = np.einsum("aij,kj->kai", derivation.symmetries, origin + phi @ axes)
        orbits /= np.max(np.abs(orbits), axis=(1, 2), keepdims=True, initial=1e-300)
        spanned = np.concatenate([np.broadcast_to(axes, (len(T), *axes.shape)), orbits], axis=1)
        across = np.eye(len(origin)) - np.linalg.pinv(spanned, ORTHONORMAL) @ spanned
        values, vectors = np.linalg.eigh(across @ masses @ across)
        floor = np.minimum(np.linalg.eigvalsh(axes @ masses @ axes.T)[:, 0], 0.0)
        is_lower = values[:, 0] < floor - ORTHONORMAL * np.max(np.abs(masses), axis=(1, 2))
        labels = self._reader.content.scalar_labels
        names = [labels[i] for i in np.argmax(np.abs(vectors[..., 0]), axis=1)]
        return np.where(is_lower, values[:, 0], 0.0), names

    def way_down(self, T: float, params: Params) -> str | None:
        """A sentence on how the omitted scalars lead below all that the directions reach, if so."""
        derivation, couplings = self._at(params)
        content = self._reader.content
        if meets_every_orbit(content, derivation.line):
            return None
        if len(content.scalar_labels) > MOST_SCALARS:
            return (
                f"The theory has over {MOST_SCALARS} real scalars, so it was not tested whether "
                "the omitted ones lead to a deeper vacuum."
            )
        whole, kept = derivation.whole_potential, derivation.kept_potential
        c_whole, c_kept = ([1.0, T**2] @ V.coefficients((), couplings, np) for V in (whole, kept))
        # What is unbounded along the directions is the history's to judge, with all its loops.
        if (escape := whole.escape(c_whole)) is not None:
            seen = kept.escape(c_kept)
            if seen is not None and escape.value > seen.value - _DISTINCT * escape.rounding:
                return None
            where = describe_sizes(content.scalar_values(escape.x))
            return (
                "The tree-level potential is unbounded below along scalars that the directions "
                f"omit, towards {where}. See `constraints` of the Lagrangian."
            )
        deepest, seen = whole.deepest(c_whole), kept.deepest(c_kept)
        if deepest.value >= seen.value - _DISTINCT * (deepest.rounding + seen.rounding):
            return None
        return (
            f"At T = {T:g} the tree-level potential has a deeper minimum along omitted scalars, at "
            f"{describe_sizes(content.scalar_values(deepest.x))}. Give them directions in `along`."
        )
