"""How a solve ended, as a value that passes through `jit` and `vmap`."""

import enum
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from .._arrays import Array, Flag, Integer
from .results import assemble
from .values import is_readable


class Code(enum.IntEnum):
    """The integers behind `Status`. Kernels work with these."""

    ok = 0
    stable_vacuum = 1
    degenerate_vacua = 2
    no_barrier = 3
    no_nucleation = 4
    no_percolation = 5
    no_completion = 6
    unbounded = 7
    same_minimum = 8
    no_coexistence = 9
    not_first_order = 10
    missing_light_dof = 11
    bad_input = 12
    not_finite = 13
    not_converged = 14
    inaccurate = 15
    extra_negative_mode = 16
    phase_lost = 17
    hierarchy = 18
    inconsistent = 19
    never_metastable = 20
    reheats_to_coexistence = 21
    out_of_range = 22
    outside_table = 23
    too_slow = 24
    phase_ends = 25
    passes_jouguet = 26
    soft_plasma = 27
    zero_mode = 28
    massless_vacuum = 29
    too_thin = 30
    missing_scale = 31
    loop_dominates = 32
    bad_criterion = 33
    inverse_transition = 34
    large_bubbles = 35
    no_vev = 36
    other_representation = 37
    seeds_decay = 38
    landau_pole = 39
    heavy_field = 40
    pattern_changes = 41


# Every other status is a fact about the model.
_FAILURES = (
    *range(Code.same_minimum, Code.inconsistent + 1),
    Code.outside_table,
    *range(Code.zero_mode, Code.loop_dominates + 1),
    Code.bad_criterion,
    Code.no_vev,
    Code.other_representation,
)
_IS_PHYSICS = np.array([code not in _FAILURES for code in Code])

MESSAGES = {
    Code.ok: "The solve succeeded.",
    Code.stable_vacuum: (
        "The false vacuum lies below the true one, so it is stable and the action is infinite. "
        "Are the two swapped?"
    ),
    Code.degenerate_vacua: (
        "The two vacua are degenerate to rounding, so neither decays and the action is infinite. "
        "Move away from the critical point."
    ),
    Code.no_barrier: (
        "The false vacuum is not a minimum: no barrier holds the field, and it rolls away. "
        "Check `false_vacuum` and the temperature."
    ),
    Code.no_nucleation: (
        "The nucleation criterion is never met, so the universe stays in the false vacuum. "
        "`find_transitions` reports the least S3/T."
    ),
    Code.no_percolation: (
        "Bubbles never fill 29% of space, so the transition does not percolate. "
        "The supercooling is too strong at these couplings."
    ),
    Code.no_completion: (
        "The bubbles percolate, but more than 1% of space stays in the false vacuum. "
        "The values at T_perc are given; treat the signal with care."
    ),
    Code.unbounded: (
        "The potential is unbounded below: the field runs away and finds no minimum. "
        "Check the signs of the quartic couplings."
    ),
    Code.same_minimum: (
        "Both guesses fall into the same minimum. Put `true_vacuum` past the barrier."
    ),
    Code.no_coexistence: (
        "No temperature was found at which both phases exist. "
        "Take the vacua and `T_guess` from `find_phases`."
    ),
    Code.not_first_order: (
        "The transition is not first order, so it makes no bubbles. Pick one with `order == 1`."
    ),
    Code.missing_light_dof: (
        "The plasma has no positive enthalpy. Give `Model` the `light_dof` that the potential "
        "leaves out, such as `ctjax.standard_model_dof`. A high-temperature expansion also ends "
        "up here when it is taken too cold."
    ),
    Code.bad_input: (
        "An input is NaN or out of range, such as a wall speed outside (0, 1] or a transition "
        "that failed. Call without `jit` or `vmap` to see which."
    ),
    Code.not_finite: (
        "The potential or its derivatives are NaN or infinite at a vacuum or between the two. "
        "Look for the root or logarithm of a negative number, or give a `path` around it."
    ),
    Code.not_converged: (
        "The solver did not converge. Give a `path` that follows the valley, or a `guess` from "
        "nearby couplings, and check that the potential is smooth. If it is scale invariant past "
        "the barrier, there may be no bounce."
    ),
    Code.inaccurate: (
        "The estimated error stays too large on the finest mesh. Remove kinks and large constant "
        "terms from the potential, or raise the `rtol` of `find_bounce`."
    ),
    Code.extra_negative_mode: (
        "The solution has more than one negative mode, so it is not the bounce. "
        "Give a `path` that passes to one side."
    ),
    Code.phase_lost: (
        "A phase could not be followed in temperature. Check that the potential is smooth "
        "there, and list every zero-temperature minimum in `vacua`."
    ),
    Code.hierarchy: (
        "The hierarchy of scales is too large: the rounding of a heavy field hides the forces on "
        "a light one. Integrate the heavy field out, or make it one of the fields of `phi`."
    ),
    Code.inconsistent: (
        "The history failed its own check: an independent descent does not end where the story "
        "says. Check that the potential is smooth there, and list its minima in `vacua`."
    ),
    Code.never_metastable: (
        "The false phase meets the nucleation criterion already at the hottest temperature at "
        "which it is found, so no cooling leads to a T_nuc. `find_transitions` tells the history."
    ),
    Code.reheats_to_coexistence: (
        "The latent heat warms the plasma until the true phase is no longer the deeper, so the "
        "walls stall and the phases coexist. `T_reheat` is that temperature. The values at T_perc "
        "assume walls that go on; treat the signal with care."
    ),
    Code.out_of_range: (
        "The answer lies below the model's `T_min`, where the potential does not hold. Lower "
        "`T_min` if the potential allows it."
    ),
    Code.outside_table: (
        "The solve needs the potential outside its table. Extend the table past both vacua, at "
        "every temperature."
    ),
    Code.too_slow: (
        "No flow exists for so slow a wall: the transition is too strong. The wall must be faster "
        "than `v_min`, which a `Wall` gives."
    ),
    Code.phase_ends: (
        "No flow exists at temperatures at which both phases do: the wall would heat or cool one "
        "past its end, or past the model's `T_max`. Try another wall speed."
    ),
    Code.passes_jouguet: (
        "Local equilibrium does not stop the wall below the Jouguet speed, so friction out of "
        "equilibrium sets its speed. Give `v_wall` as a number."
    ),
    Code.soft_plasma: (
        "A phase has next to no speed of sound, as where a high-temperature expansion runs out of "
        "entropy, so alpha says nothing of the flow. Use the full thermal functions, or try "
        '`hydrodynamics="full"`.'
    ),
    Code.zero_mode: (
        "The bounce breaks a continuous symmetry, whose zero modes the prefactor does not cover. "
        "Leave the Goldstone bosons out of the fields and of `species`."
    ),
    Code.massless_vacuum: (
        "A field is massless in the false vacuum, so the fluctuations have power-law tails that "
        "the prefactor does not cover. If it stays at rest, pass it in `species` instead."
    ),
    Code.too_thin: (
        "The wall is too thin for the number of partial waves, or a field too heavy. Give "
        "`prefactor` more `waves`, or integrate the heavy field out."
    ),
    Code.missing_scale: (
        "In four dimensions the prefactor depends on the scale of the potential's couplings. Give "
        "that as `renorm_scale`."
    ),
    Code.loop_dominates: (
        "Without the loop of its own fields the potential has no bounce here, so their determinant "
        "is no small correction. Use the default prefactor."
    ),
    Code.bad_criterion: (
        "The nucleation criterion is NaN, or has no slope where it changes sign, so T_nuc would "
        "have no derivative. Return the smooth quantity itself, such as S3 / T - 140, not its sign."
    ),
    Code.inverse_transition: (
        "The deeper phase has the greater pseudotrace, so alpha is not positive: the wall takes up "
        "energy and draws the plasma in. Such flows are not solved."
    ),
    Code.large_bubbles: (
        "The bubbles are born at a size that is not small beside their separation. The values at "
        "T_perc assume that they grow from nothing; treat the signal with care."
    ),
    Code.no_vev: (
        "No doublet has a vev in this minimum, so SU(2) is unbroken and there is no sphaleron. "
        "Check `doublets`, and take a transition into the broken phase or a lower temperature."
    ),
    Code.other_representation: (
        "Only doublets and singlets of SU(2) may have a vev, in the vacuum or in the sphaleron's "
        "core. If `doublets` is given, it must list every doublet that has one."
    ),
    Code.seeds_decay: (
        "The minimum is not the deepest, and the sphaleron's core grows into a bubble of a deeper "
        "phase, so its energy has no least value. Take a lower temperature, or the deeper minimum."
    ),
    Code.landau_pole: (
        "The running couplings grow too large for perturbation theory, towards a Landau pole. "
        "Lower the couplings, or stay nearer the scale at which they are given."
    ),
    Code.heavy_field: (
        "A field is too heavy for the two-loop potential, whose series in m/T ends at 2 pi T for "
        "bosons and at pi T for fermions. Any values that it gives cannot be trusted. Use "
        "`one_loop_potential`, or take the heavy field out of the Lagrangian."
    ),
    Code.pattern_changes: (
        "Varying a scale changes which transitions happen, so the observable has no band: even the "
        "kind of history is uncertain. The notes say how it changes."
    ),
}


class Status(eqx.Module):
    """How a solve ended: `name`, `message`, and whether the cause `is_physics`.

    A status compares equal to its name. For a batch, `name` and `message` are arrays.

    Example:
        >>> V = lambda phi: phi[0] ** 2 * (phi[0] - 1) ** 2 + 0.1 * phi[0] ** 2
        >>> bounce = ctjax.find_bounce(V, false_vacuum=[0], true_vacuum=[1], dim=3, throw=False)
        >>> bounce.status.name, bool(bounce.status == "stable_vacuum")
        ('stable_vacuum', True)
    """

    _code: Int[Array, "*batch"]
    names: ClassVar[tuple[str, ...]] = tuple(code.name for code in Code)

    def _look_up(self, table: tuple[str, ...]) -> Array:
        if isinstance(self._code, np.integer):
            return table[self._code]
        return np.array(table, dtype=object)[np.asarray(self._code)]

    @property
    def name(self) -> Array:
        """A short fixed name, such as `"ok"` or `"no_barrier"`."""
        return self._look_up(self.names)

    @property
    def message(self) -> Array:
        """The cause and a remedy."""
        return self._look_up(tuple(MESSAGES[code] for code in Code))

    @property
    def is_physics(self) -> Bool[Array, "*batch"]:
        """True where this is a fact about the model, not a failure of the input or the solver."""
        return (_IS_PHYSICS if is_readable(self._code) else jnp.asarray(_IS_PHYSICS))[self._code]

    def __eq__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        if isinstance(other, Status):
            return self._code == other._code
        if isinstance(other, str):
            if other not in self.names:
                raise ValueError(f"No status is named {other!r}. The names: {self.names}")
            return self._code == int(Code[other])
        return NotImplemented

    def __ne__(self, other: object) -> Bool[Array, "*batch"]:  # type: ignore[override]
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else np.True_ ^ equal

    def __hash__(self) -> int:
        return hash(self.name)

    def __getitem__(self, index: int | slice | tuple | Array) -> "Status":
        return Status(self._code[index])

    def __str__(self) -> str:
        if np.ndim(self._code) or not is_readable(self._code):
            return repr(self)
        return f"{self.name}: {self.message}"

    def __repr__(self) -> str:
        return f"Status({self.name if is_readable(self._code) else self._code!r})"


def status_of(code: Int[Array, "*batch"]) -> Status:
    """Wrap a `Code`, or an array of them."""
    return assemble(Status, np.int32(code) if isinstance(code, int) else code)


def code_of(status: Status) -> Int[Array, "*batch"]:
    """The inverse of `status_of`."""
    return status._code


def first_failure(*checks: tuple[Flag, Integer]) -> Integer:
    """The code of the first `(failed, code)` pair that has failed, else `Code.ok`."""
    result = jnp.int32(Code.ok)
    for failed, code in reversed(checks):
        result = jnp.where(failed, jnp.asarray(code, jnp.int32), result)
    return result
