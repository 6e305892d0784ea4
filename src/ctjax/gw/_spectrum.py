"""The spectrum that a transition leaves today.

`spectrum` checks its input, solves the flow about a wall (`_motion.py`), and gathers a `Source`.
The `Spectrum` evaluates the templates of `_sources.py` for that source at any frequency.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._arrays import Integer, Values
from .._compilation.kernels import result_kernel
from .._compilation.tracers import concrete, is_concrete
from .._numerics.eager import is_known_that, xp_of
from .._numerics.implicit import frozen
from .._percolation.api import Percolation, setting_of
from .._percolation.false_vacuum_fraction import WITH_VALUES, has_values
from .._reporting.errors import InputError, raise_if_failed, unknown_name
from .._reporting.status import Code, Status, code_of, first_failure
from .._walls.api import HYDRODYNAMICS
from .._walls.wall import Wall
from . import _sources
from ._efficiency import SOUND_SPEED, kappa
from ._inputs import FRACTION, NOT_NEGATIVE, POSITIVE, SPEED, Range, checked, or_nan
from ._motion import Flow, kinetic_share, medium_of, shell, solve_motion
from ._sources import Source

_OFF_SOUND_SPEED = Range(
    "away from the speed of sound 1/√3, where the sound shell has no thickness and the upper "
    "break frequency of the sound-wave spectrum diverges",
    lambda v: abs(v / SOUND_SPEED - 1) > 1e-6,
)
_RANGES = dict.fromkeys(Source._fields, POSITIVE) | {
    "v_wall": SPEED,
    "turbulence": FRACTION,
    "kappa_collision": FRACTION,
}
_ONE_NEUTRINO = 5.6e-6  # h²Ω today of one species of massless neutrino
_STANDARD_MODEL_DOF = 106.75
_EVENT_ATTRIBUTES = {
    "alpha": "alpha",
    "R_star_H": "R_star_H",
    "T": "T_reheat",
    "v_wall": "v_wall",
    "dof": "dof_reheat",
    "beta_over_H": "beta_over_H",
}


class Spectrum(eqx.Module):
    """h²Ω(f) today, with f in Hz, as `spectrum` returns it. Call it for the sum of all sources.

    For a batch of spectra, values have the shape `batch + f.shape`. Where `ok` is False they are
    NaN, except under `"no_completion"`, `"reheats_to_coexistence"` and `"large_bubbles"`, which
    keep their values.

    Attributes:
        wall: The `Wall` whose flow makes the sound; None with `hydrodynamics="fit"`.

    Example:
        >>> signal = ctjax.gw.spectrum(alpha=0.5, R_star_H=0.03, T=100.0, v_wall=1.0)
        >>> bool(signal.sound(1e-3) > signal.turbulence(1e-3)), float(signal.collisions(1e-3))
        (True, 0.0)
    """

    # A failed element holds harmless stand-ins, so that only final results are NaN.
    _source: Source
    _usable: Bool[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    status: Status
    wall: Wall | None = None

    def __call__(self, f: ArrayLike) -> Float[Array, "..."]:
        """h²Ω of sound waves, turbulence and collisions together."""
        return _evaluate(_sources.total, self, checked("f", f, NOT_NEGATIVE))

    def sound(self, f: ArrayLike) -> Float[Array, "..."]:
        """h²Ω of sound waves: slopes 3, 1 and −3."""
        return _evaluate(_sources.sound, self, checked("f", f, NOT_NEGATIVE))

    def turbulence(self, f: ArrayLike) -> Float[Array, "..."]:
        """h²Ω of turbulence: slopes 3, 1 and −8/3."""
        return _evaluate(_sources.turbulence, self, checked("f", f, NOT_NEGATIVE))

    def collisions(self, f: ArrayLike) -> Float[Array, "..."]:
        """h²Ω of colliding walls: slopes 2.4 and −2.4."""
        return _evaluate(_sources.collisions, self, checked("f", f, NOT_NEGATIVE))

    @property
    def f_peak(self) -> Float[Array, "*batch"]:
        """The frequency at which the total is greatest, in Hz."""
        return _peak(self)[0]

    @property
    def peak(self) -> Float[Array, "*batch"]:
        """The total h²Ω at `f_peak`."""
        return _peak(self)[1]

    @property
    def delta_N_eff(self) -> Float[Array, "*batch"]:
        """What the waves themselves add to N_eff: ∫ h²Ω d ln f / 5.6e-6."""
        return _energy(self) / _ONE_NEUTRINO

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.ok):
            return f"Spectrum(shape={np.shape(self.ok)}, status={self.status!r})"
        known = concrete(self)
        if not known._usable:
            return f"Spectrum(status={self.status.name!r})"
        with jax.ensure_compile_time_eval():
            f_peak, peak = _peak(known)
        inputs = ", ".join(f"{name}={x:.5g}" for name, x in known._source._asdict().items())
        return (
            f"Spectrum(peak={peak:.4g}, f_peak={f_peak:.4g} Hz, status={self.status.name!r},\n"
            f"    {inputs})"
        )


def spectrum(
    event: Percolation | None = None,
    *,
    alpha: ArrayLike | None = None,
    R_star_H: ArrayLike | None = None,
    T: ArrayLike | None = None,
    v_wall: ArrayLike | None = None,
    dof: ArrayLike | None = None,
    beta_over_H: ArrayLike | None = None,
    turbulence: ArrayLike = 0.1,
    kappa_collision: ArrayLike = 0.0,
    hydrodynamics: str = "template",
    throw: bool = True,
) -> Spectrum:
    """The gravitational-wave spectrum of a transition, from the templates of arXiv:2403.03723.

    Give an `event` from `find_percolation`, or `alpha`, `R_star_H`, `T` and `v_wall`. Sound waves
    carry the fraction 0.6 (1 − κ_col) K of the energy, where K is that of the flow about one wall,
    and turbulence ε times as much. Arrays broadcast to a batch of spectra.

    A failed event, a value out of range or a wall that has no flow raises. Under `jit` or `vmap`,
    and in a batch, that element has `ok=False` and NaN instead.

    Args:
        event: The result of `find_percolation`.
        alpha: The strength of the transition.
        R_star_H: The mean separation of bubbles, in Hubble lengths.
        T: The temperature after reheating, in GeV.
        v_wall: The wall speed, in (0, 1].
        dof: The total degrees of freedom at `T`; 106.75 unless given.
        beta_over_H: Used by collisions alone; (8π)^(1/3) v_wall / R_star_H unless given.
        turbulence: ε, the energy in turbulence over that in sound waves.
        kappa_collision: κ_col, the share of the released energy that stays in the walls.
        hydrodynamics: `"template"` solves the flow with the event's α and speeds of sound, or the
            bag's for keywords. `"full"` takes the model's whole equation of state. `"fit"` takes
            `efficiency`, and a shell that ends at 1/√3.
        throw: Whether a failed event or a wall without a flow raises `CtjaxError`.

    Example:
        >>> signal = ctjax.gw.spectrum(alpha=0.5, R_star_H=0.03, T=100.0, v_wall=1.0)
        >>> print(f"{signal.peak:.2e} at {signal.f_peak:.1e} Hz")
        2.43e-11 at 5.1e-04 Hz
    """
    if hydrodynamics not in HYDRODYNAMICS:
        raise unknown_name("hydrodynamics", hydrodynamics, HYDRODYNAMICS)
    direct = dict(zip(_EVENT_ATTRIBUTES, (alpha, R_star_H, T, v_wall, dof, beta_over_H)))
    given: dict[str, Values] = {name: value for name, value in direct.items() if value is not None}
    code: Integer = np.int32(Code.ok)
    if event is None:
        missing = [name for name in ("alpha", "R_star_H", "T", "v_wall") if name not in given]
        if missing:
            raise InputError(
                "Give an event from `find_percolation`, or all of alpha, R_star_H, T and v_wall. "
                f"Missing: {', '.join(missing)}."
            )
        given.setdefault("dof", _STANDARD_MODEL_DOF)
    elif given:
        raise InputError(f"The event sets {', '.join(given)}: give the event or the numbers.")
    else:
        given, code = _read_event(event, throw)

    live = has_values(concrete(code) if is_concrete(code) else code)
    values = {
        "turbulence": checked("turbulence", turbulence, FRACTION),
        "kappa_collision": checked("kappa_collision", kappa_collision, FRACTION),
    }
    collides = values["kappa_collision"] > 0
    for name, x in given.items():  # Only collisions need β/H, which is negative past the peak rate.
        matters = live & collides if name == "beta_over_H" and event is not None else live
        values[name] = checked(name, x, _RANGES[name], matters)
    if hydrodynamics == "fit":
        checked("v_wall", values["v_wall"], _OFF_SOUND_SPEED, live)
    shapes = {name: np.shape(x) for name, x in values.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(f"The shapes of the inputs do not broadcast: {shapes}.") from None
    expansion, alpha_total = setting_of(event).expansion, getattr(event, "alpha_total", None)
    if expansion is not None:
        values |= {"T": expansion.T, "dof": expansion.dof}
    if hydrodynamics == "fit":
        return _assemble(values, code, alpha_total, None, None)
    wall = solve_motion(hydrodynamics, event, values["alpha"], values["v_wall"], live)
    flow = Flow(
        kappa=wall.kappa,
        thickness=wall.thickness,
        cs2_false=medium_of(event).cs2_false,
        enthalpy_share=None if expansion is None else expansion.enthalpy_share,
    )
    found = _assemble(values, code, alpha_total, flow, code_of(wall.status))
    if throw and not np.ndim(found.ok):
        is_slow = is_known_that(lambda code: code == Code.too_slow, code_of(found.status))
        what = (
            f"No spectrum: the flow, for which v_min = {wall.v_min:.6g}," if is_slow else "The flow"
        )
        raise_if_failed(found.status, what, answers=WITH_VALUES)
    return dataclasses.replace(found, wall=wall)


def _read_event(event: Percolation, throw: bool) -> tuple[dict[str, Values], Integer]:
    """The inputs that an event holds, and its status code."""
    if not all(hasattr(event, name) for name in (*_EVENT_ATTRIBUTES.values(), "status")):
        if hasattr(event, "order"):
            raise InputError(
                "A spectrum is made at percolation, not from a Transition: pass the result of "
                "`ctjax.find_percolation(model, params, transition, v_wall=...)`."
            )
        raise InputError(
            f"Expected the result of `find_percolation`, not {type(event).__name__}. "
            "Numbers go in by keyword: alpha=, R_star_H=, T=, v_wall=."
        )
    code = code_of(event.status)
    if isinstance(event, Percolation):  # Its α is no input of the user's, and may be negative.
        xp, alpha = xp_of((code, frozen(event.alpha))), frozen(event.alpha)
        code = xp.where(has_values(code) & (alpha <= 0), np.int32(Code.inverse_transition), code)
    if throw and np.ndim(code) == 0:
        raise_if_failed(Status(code), "No spectrum: the event", answers=WITH_VALUES)
    return {name: getattr(event, source) for name, source in _EVENT_ATTRIBUTES.items()}, code


@result_kernel
def _assemble(
    values: dict[str, Array],
    code: Array,
    alpha_total: Values | None,
    flow: Flow | None,
    flow_code: Integer | None,
) -> Spectrum:
    """The spectrum of checked `values`. Without a `flow`, the fit to the bag model stands in."""
    in_range = _OFF_SOUND_SPEED.holds(values["v_wall"]) | (flow is not None)
    for name, value in values.items():
        is_unused = (name == "beta_over_H") & (values["kappa_collision"] == 0)
        in_range &= _RANGES[name].holds(value) | is_unused
    code = first_failure((~has_values(code), code), (~in_range, Code.bad_input), (True, code))
    if flow_code is not None:
        code = jnp.where(has_values(code) & (flow_code != Code.ok), flow_code, code)
    usable = has_values(code)
    harmless = lambda tree: jax.tree.map(lambda x: jnp.where(usable, x, 0.5), tree)
    safe, alpha_total = harmless((values, values["alpha"] if alpha_total is None else alpha_total))
    usual = (8 * math.pi) ** (1 / 3) * safe["v_wall"] / safe["R_star_H"]
    beta = safe.get("beta_over_H", usual)
    if flow is None:
        K = kinetic_share(kappa(safe["alpha"], safe["v_wall"]), alpha_total, None)
        thickness, cs2 = jnp.abs(safe["v_wall"] - SOUND_SPEED), SOUND_SPEED**2
    else:
        efficiency, thickness, cs2, enthalpy_share = harmless(flow)
        K = kinetic_share(efficiency, safe["alpha"], enthalpy_share)
    safe |= {"alpha": alpha_total, "beta_over_H": jnp.where(beta > 0, beta, usual)}
    source = Source(**safe, K=K, shell=shell(thickness, safe["v_wall"], cs2))
    return Spectrum(_source=source, _usable=usable, ok=code == int(Code.ok), status=Status(code))


def over_frequencies(source: Source, ndim: int) -> Source:
    """`source` with `ndim` axes added, to broadcast against frequencies."""
    return jax.tree.map(lambda x: x.reshape(x.shape + (1,) * ndim), source)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(part: Callable[[Source, Array], Array], signal: Spectrum, f: Array) -> Array:
    positive = POSITIVE.holds(f)
    value = part(over_frequencies(signal._source, f.ndim), jnp.log(jnp.where(positive, f, 1.0)))
    usable = signal._usable.reshape(signal._usable.shape + (1,) * f.ndim)
    return or_nan(usable & NOT_NEGATIVE.holds(f), jnp.where(positive, value, 0.0))


@result_kernel
def _energy(signal: Spectrum) -> Array:
    """∫ h²Ω d ln f, over a range about the peak outside which every source has died away."""
    offsets = np.linspace(-14.0, 22.0, 721)
    source = over_frequencies(signal._source, 1)
    log_f = jax.lax.stop_gradient(jnp.log(_peak(signal)[0]))[..., None] + offsets
    total = _sources.total(source, jnp.nan_to_num(log_f))
    return or_nan(signal._usable, jnp.sum(total, axis=-1) * (offsets[1] - offsets[0]))


@result_kernel
def _peak(signal: Spectrum) -> tuple[Array, Array]:
    source = signal._source
    log_f = jnp.vectorize(lambda *one: _sources.log_peak_frequency(Source(*one)))(*source)
    height = _sources.total(source, log_f)
    return or_nan(signal._usable, jnp.exp(log_f)), or_nan(signal._usable, height)
