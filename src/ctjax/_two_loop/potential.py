"""`two_loop_potential`: check the input, and read the Lagrangian at each call.

The physics is in `reduction.py`, and `__init__.py` lists its steps.
"""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, FieldPoint, Scalar
from .._compilation.tracers import concrete
from .._compilation.transcript import Symbol, result_of
from .._lagrangian.background import Background
from .._lagrangian.beta import check_dimensions
from .._lagrangian.on_shell import OnShell
from .._lagrangian.reading import Memory, shapes_of
from .._lagrangian.running import as_scale, generated_note
from .._numerics.eager import is_known_that
from .._numerics.inputs import real
from .._potential.counterterms import Coefficients
from .._potential.names import OfParams, Params
from .._reporting.errors import CtjaxError, InputError, failure, unknown_name
from .._reporting.results import show
from .._reporting.status import Code
from .calls import Call, Variation, answer
from .effective_theory import EffectiveTheory, effective_theory_at
from .reduction import Reduction, Scales, static_potential, table

Scale = OfParams | str


_CENTRAL = Variation()


class Inputs(NamedTuple):
    """A two-loop potential at given parameters."""

    reduction: Reduction
    couplings: Float[Array, " couplings"]  # the user's, and then those of the counterterms
    scales: Scales


def _value_of(given: Scale, params: Params) -> Scalar:
    """A scale that is given as a number, a name in `params` or a function of those."""
    if isinstance(given, str):
        if given not in params:
            raise unknown_name("parameter", given, params)
        return params[given]
    return given(params) if callable(given) else given


class TwoLoopPotential:
    """What `two_loop_potential` gives: a function `V(phi, T, params)`."""

    __name__ = "two_loop_potential"
    needs_T_min = True

    def __init__(
        self, background: Background, scales: Mapping[str, Scale], counterterms: OnShell | None
    ) -> None:
        self.background, self._scales, self._on_shell = background, dict(scales), counterterms
        self._memory = Memory()

    def __repr__(self) -> str:
        scales = ", ".join(f"{name}={value!r}" for name, value in self._scales.items())
        return f"two_loop_potential({scales})"

    def scales(self, params: Params, variation: Variation = _CENTRAL) -> Scales:
        """The scales at these parameters."""
        given = self._scales.items()
        mu_0, matching, soft = (as_scale(_value_of(x, params), name) for name, x in given)
        return Scales(
            renorm_scale=mu_0,
            matching_scale=matching * variation.matching,
            soft_scale=soft * variation.soft,
            sextic_share=np.float64(variation.sextic_share),
        )

    def inputs(self, params: Params, variation: Variation = _CENTRAL) -> Inputs:
        """Read the Lagrangian as it is now, and derive its reduction if it is new."""
        if not isinstance(params, Mapping):
            raise InputError("`params` must be a dict of names and values.")
        reader, on_shell = self.background.reader, self._on_shell
        reading, scales = reader(shapes_of(params)), self.scales(params, variation)
        couplings, operators = reading.couplings(params), []
        if on_shell is not None:
            operators = [operator.polynomial for operator in on_shell.operators(params)]
            couplings = jnp.append(couplings, on_shell.coefficients(params, scales.renorm_scale))
        key = (reading.key, *(tuple(operator.terms.items()) for operator in operators))
        derive = lambda: Reduction(reader.content, reading.derivation, operators)
        return Inputs(
            reduction=self._memory.recall(key, derive), couplings=couplings, scales=scales
        )

    def _transcribe(self, phi: Symbol, T: Symbol, params: Params, variation: Variation) -> Scalar:
        """Write the call as one line of a transcript (`_compilation/transcript.py`)."""
        parts: list[tuple[object, tuple]] = [(self.background[0], (phi, params))]
        parts += [
            (_value_of(x, params) if isinstance(x, str) else x, (params,))
            for x in self._scales.values()
        ]
        if (on_shell := self._on_shell) is not None:
            parts += [
                (x, (params,)) for x in (on_shell, on_shell.vacuum, on_shell.goldstone_mass_sq)
            ]
        return cast(Scalar, result_of(phi, (self.__name__, T.number, variation), parts))

    def _evaluate(self, call: Call) -> Scalar:
        _, phi, T, params, variation = call
        if isinstance(phi, Symbol) and isinstance(T, Symbol):
            return self._transcribe(phi, T, params, variation)
        phi, T = jnp.asarray(real(phi, "phi"), float), _as_temperature(T)
        if phi.shape != (n := self.background.reader.n,):
            raise InputError(f"The directions have {n} field(s), but `phi` has shape {phi.shape}.")
        reduction, couplings, scales = self.inputs(params, variation)
        coefficients = table(reduction, couplings, scales)
        _check_range(scales.temperature(coefficients.limits), T, couplings)
        return static_potential(reduction, coefficients, scales, phi, T)

    def __call__(self, phi: FieldPoint, T: Scalar, params: Params) -> Scalar:
        return answer(Call(self, phi, T, params, _CENTRAL), self._evaluate)

    def effective_theory(self, T: Scalar, params: Params) -> EffectiveTheory:
        """The couplings and masses of the static theory at `T`, in three-dimensional units.

        Its fields are ours over √T, so an operator of d fields has our coefficient times
        T^(d/2 − 1). It works under `jit`, `vmap` and `grad`, and it prints.

        Args:
            T: The temperature.
            params: The value of each parameter.
        """
        T, (reduction, couplings, scales) = _as_temperature(T), self.inputs(params)
        coefficients = table(reduction, couplings, scales)
        _check_range(scales.temperature(coefficients.limits), T, couplings)
        count = sum(int(np.prod(shape)) for shape in shapes_of(params).values())
        return effective_theory_at(reduction, count, coefficients(scales.log_ratio(T)), T, scales)

    def model_notes(self, params: Params) -> list[str]:
        """Sentences on generated terms, and on any freedom in the counterterms."""
        reduction, _, scales = self.inputs(params)
        notes = generated_note(reduction.running.generated_terms(), show(scales.renorm_scale, 6))
        if self._on_shell is not None:
            notes += self._on_shell.notes(params, scales.renorm_scale)
        return notes

    def counterterms(self, params: Params) -> Coefficients:
        """The coefficient of each counterterm at these `params`, by its operator. It prints."""
        if self._on_shell is None:
            raise InputError("This potential has no counterterms: its parameters are MS-bar.")
        return self._on_shell.solved(params, self.scales(params).renorm_scale)


def _as_temperature(T: Scalar) -> Scalar:
    T = jnp.asarray(real(T, "T"), float)
    if T.shape or is_known_that(lambda x: ~(x > 0), T):
        raise InputError(
            "The two-loop potential is an expansion in m/T, so `T` must be one positive number."
        )
    return T


def landau_pole(temperatures: Float[np.ndarray, "2"], what: str) -> CtjaxError:
    """The error for `what`, which lies outside the range of T in which the couplings are small."""
    if np.isnan(temperatures).any():
        return failure(Code.landau_pole, "The couplings are too large at `renorm_scale` already.")
    low, high = (show(T, 3) for T in temperatures)
    return failure(Code.landau_pole, f"The running holds from T = {low} to {high}, but {what}.")


def _check_range(temperatures: Float[Array, "2"], T: Scalar, couplings: Array) -> None:
    """With plain numbers, raise where the potential would be NaN."""
    if is_known_that(lambda x: ~np.isfinite(x), couplings):
        raise InputError("The Lagrangian's couplings are NaN or infinite at these parameters.")
    if is_known_that(lambda own, T: ~((own[0] <= T) & (T <= own[1])), temperatures, T):
        raise landau_pole(concrete(temperatures), f"T is {show(T, 6)}")


def two_loop_potential(
    background: Background,
    renorm_scale: Scale,
    matching_scale: Scale = np.pi,
    soft_scale: Scale = 1.0,
    counterterms: OnShell | None = None,
) -> TwoLoopPotential:
    """Build the thermal potential of a Lagrangian at two loops, by dimensional reduction.

    V = V₃ − T (Σ m³ + 2 Σ w³)/12π + T² V₂/16π². Here V₃ is the potential of the static theory,
    matched through O(g⁴) with the couplings run to μ. The masses m of its scalars and w of its
    vectors give the second term, and V₂ holds its two-loop diagrams in Landau gauge.

    The result is an ordinary `V(phi, T, params)`, which holds the whole plasma. It is a series in
    m/T, so its `Model` needs `T_min`. `V.effective_theory(T, params)` shows the static theory.

    Args:
        background: What `Lagrangian.along` gives. No term may have a dimension above four.
        renorm_scale: The scale at which `params` are the MS-bar couplings.
        matching_scale: μ/T, at which the modes that depend on time are integrated out.
        soft_scale: μ₃/T, the scale of the static theory. Each of the three scales is a number, a
            name in `params` or a function of `params`.
        counterterms: `background.counterterms(vacuum)`. They are added to the Lagrangian at
            `renorm_scale`, so that its vevs and masses are those at one loop.

    Example:
        >>> theory = ctjax.Lagrangian(
        ...     gauge={"X": ("U(1)", "g")},
        ...     scalars={"S": {"X": 1}},
        ...     potential=lambda f, p: p["m2"] * abs(f["S"]) ** 2 + p["lam"] * abs(f["S"]) ** 4,
        ... )
        >>> background = theory.along(lambda phi: {"S": phi[0] / 2**0.5})
        >>> V = ctjax.two_loop_potential(background, renorm_scale=250.0)
        >>> print(f"{V([60.0], 100.0, {'g': 0.7, 'm2': -1000.0, 'lam': 0.02}):.6g}")
        -4.41076e+07
    """
    if not isinstance(background, Background):
        raise InputError(
            "`two_loop_potential` takes the result of `Lagrangian.along` as one argument, since it "
            f"needs all the couplings and not only the masses. It got {type(background).__name__}."
        )
    if not isinstance(counterterms, OnShell | None):
        raise InputError(
            "At two loops, `counterterms` must be `background.counterterms(vacuum)`. Those of "
            "`ctjax.Counterterms` are known only along the directions, and so cannot run."
        )
    if counterterms is not None:
        counterterms.check_background(*background)
    scales = {
        "renorm_scale": renorm_scale,
        "matching_scale": matching_scale,
        "soft_scale": soft_scale,
    }
    for name, scale in scales.items():
        if not isinstance(scale, str) and not callable(scale):
            as_scale(scale, name)
    if (derivation := background.derivation()) is not None:
        check_dimensions(background.reader.content, derivation.expansion)
    return TwoLoopPotential(background, scales, counterterms)
