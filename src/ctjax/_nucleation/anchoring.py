"""The entropy of a model's bath, which its `ratio` of temperatures fixes at T_crit.

A bath is the visible sector beside a dark one, at its own temperature (`_potential/bath.py`). The
user gives the ratio of the two temperatures only at T_crit. Each sector keeps its own entropy, so
s_bath/s_false stays constant, and gives the bath's temperature at any other time. To anchor a
`Theory`, which is a model at given couplings, is to store that constant in it.
"""

import jax.numpy as jnp
from jaxtyping import Float

from .._arrays import Array, Flag, Scalar
from .._compilation.kernels import kernel
from .._numerics.implicit import attach, frozen, only_if
from .._numerics.loops import pick
from .._phases.critical import minima_on, smooth_critical_temperature
from .._phases.minima import Minima
from .._plasma.equation_of_state import Plasma, light_pressure
from .._potential.model import Theory
from .decay import plasmas_at
from .derivatives import smooth_plasmas
from .pair import Pair


def _entropy_ratio(theory: Theory, false: Plasma) -> Scalar:
    """s_bath/s_false. Both sectors keep their entropy, so this holds at every temperature."""
    assert theory.bath is not None
    return light_pressure(theory.bath.dof, false.T / theory.bath.ratio)[1] / false.entropy


@kernel
def _anchor(T_crit: Scalar, T_hot: Scalar) -> Scalar:
    return jnp.where(jnp.isfinite(T_crit), T_crit, T_hot)


@kernel
def _known_entropy_ratio(theory: Theory, T: Scalar, minima: Minima) -> tuple[Scalar, Flag]:
    ratio = _entropy_ratio(theory, plasmas_at(theory.light_dof, T, minima)[0])
    return ratio, jnp.isfinite(ratio)


def _smooth_entropy_ratio(
    solved: tuple[Scalar, Float[Array, "2 n"], Scalar], theory: Theory
) -> Scalar:
    """s_bath/s_false again, with its derivatives in the couplings, which also move T_crit."""
    T, minima, T_crit = solved
    crosses = jnp.isfinite(T_crit)
    moving = smooth_critical_temperature((T, minima), only_if(crosses, theory.V))
    plasmas = smooth_plasmas(theory, jnp.where(crosses, moving, T), minima[:1])[1]
    return _entropy_ratio(theory, pick(plasmas, 0))


def anchored(theory: Theory, pair: Pair) -> Theory:
    """The theory with its bath's entropy. If the phases do not cross, `T_hot` stands in."""
    if theory.bath is None or theory.bath.entropy_ratio is not None:
        return theory
    T, fixed = _anchor(pair.T_crit, pair.T_hot), frozen(theory)
    minima = minima_on(fixed.V, pair.false, pair.true, T, pair.scales)
    ratio, ok = _known_entropy_ratio(fixed, T, minima)
    ratio = attach(ratio, _smooth_entropy_ratio, (T, minima.both.x, pair.T_crit), theory, ok)
    return theory._replace(bath=theory.bath._replace(entropy_ratio=ratio))
