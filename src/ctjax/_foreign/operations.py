"""Each recorded operation, carried out in NumPy to be checked and in JAX to be solved.

`formula.py` goes through the operations of a user's function (`recording.py`), and calls `in_numpy`
or `in_jax` for each. The first serves to compare the recording with the original function.

Both give the same values where an operation is defined. But the derivatives in JAX are made safe
where NumPy's idioms would give NaN: at a zero mass, at equal eigenvalues, and beside an exponential
that is about to overflow. The usual device is to replace a dangerous argument by a harmless one
before the function sees it, since a NaN would spoil the gradient even in the unused branch of a
`where`. `outside_domain` tells `formula.py` which of the values are then meaningless.

`sealed` is `jax.jit` for ctjax's own code inside a potential, which is read as one operation.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import Array, Scalar
from .._compilation.tape import sealed
from .._numerics.interpolation import cell_of, rows
from .._numerics.linalg import ranks
from .._numerics.matrix_functions import nth_derivative, spread_eigh
from .._potential.thermal import thermal_derivatives
from .recording import Operation

Values = Float[Array, "size ..."]  # In NumPy, a last axis runs over the points that are checked.
Flags = Bool[Array, "size ..."]

# A squared mass below this has no derivatives: its inverse cube, which they hold, would overflow.
_LEAST_POSITIVE = 1e-100
_DOMAINS: dict[str, Callable[..., Flags]] = {
    "log": lambda x: x < 0,
    "log1p": lambda x: x < -1,
    "arccosh": lambda x: x < 1,
    "pow": lambda x, y: (x < 0) & (y != y.round()),
    **dict.fromkeys(("arcsin", "arccos", "arctanh"), lambda x: abs(x) > 1),
}


def outside_domain(step: Operation, args: Sequence[Values]) -> Flags | None:
    """Where an operation has no real value, or None if it always has one."""
    if step.name == "power" and not step.detail.is_integer():
        return args[0] < 0
    return _DOMAINS[step.name](*args) if step.name in _DOMAINS else None


@sealed
def _log(x: Values) -> Values:
    """ln x. At zero it is finite and constant, so that m⁴ ln m² has its limit there."""
    fixed = jax.lax.stop_gradient(jnp.maximum(x, np.finfo(float).tiny))
    return jnp.log(jnp.where(x > _LEAST_POSITIVE, x, fixed))


@functools.partial(sealed, static_argnums=1)
def _steep_power(x: Values, p: float) -> Values:
    """xᵖ for a half-integer p > 1, whose derivatives vanish with a mass squared."""
    power, is_large = lambda y: jnp.sqrt(y) * y ** int(p), x > _LEAST_POSITIVE
    small = power(jax.lax.stop_gradient(jnp.maximum(x, 0.0)))
    return jnp.where(is_large, power(jnp.where(is_large, x, 1.0)), small)


def _power(x: Values, p: float) -> Values:
    """xᵖ for a multiple p of one half."""
    if p.is_integer():
        return x ** int(p)
    if p > 1:
        return _steep_power(x, p)
    root = jnp.sqrt(jnp.where(x < 0, 1.0, x))
    return root if p > 0 else root ** int(2 * p)


def _any_power(x: Values, y: Values) -> Values:
    """xʸ. A negative x has the sign (−1)ʸ, which is given no derivative."""
    is_odd = jax.lax.stop_gradient(y) % 2 == 1
    return jnp.where((x < 0) & is_odd, -1.0, 1.0) * jnp.where(x < 0, -x, x) ** y


def _hypot(a: Values, b: Values) -> Values:
    """√(a² + b²), scaled by a power of two where the squares would leave the range of floats."""
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    exponent = jnp.where(size > 1e140, -1.0, jnp.where(size < 1e-140, 1.0, 0.0)) * (size > 0)
    scale = lambda way: jnp.where(way > 0, 2.0**600, jnp.where(way < 0, 2.0**-600, 1.0))
    return jnp.sqrt((a * scale(exponent)) ** 2 + (b * scale(exponent)) ** 2) * scale(-exponent)


def _within(function: Callable[[Values], Values], inside: float, name: str) -> Callable:
    """`function`, which is given the point `inside` wherever its argument leaves its domain."""
    return lambda x: function(jnp.where(_DOMAINS[name](x), inside, x))


@functools.partial(sealed, static_argnums=1)
def _thermal(x: Values, kind: tuple[bool, int]) -> Values:
    """A derivative of the thermal function J_b or J_f, at x = m²/T²."""
    is_boson, order = kind
    return nth_derivative(thermal_derivatives(is_boson), order, x)


@sealed
def _eigenvalues(matrix: Float[Array, "n n"], spread: Scalar) -> Float[Array, " n"]:
    """`np.linalg.eigvalsh`, which reads the lower triangle.

    Equal eigenvalues are moved slightly apart, so that they have derivatives. `spread` multiplies
    that move, and is always positive: the `where` only makes the matrix depend on it.
    """
    matrix = jnp.where(spread > 0, matrix, 0.0)  # `vmap` must map both outputs of a custom rule.
    return spread_eigh(jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T), spread)[0]


def _polynomial(piece: Float[Array, "... columns"], x: Values) -> Values:
    """A piece of a spline, from its left end and then its coefficients, highest first."""
    offset, columns = x - piece[..., 0], range(1, piece.shape[-1])
    return functools.reduce(lambda total, k: total * offset + piece[..., k], columns, 0 * offset)


def _spline_in_jax(step: Operation, x: Values, numbers: Values | None = None) -> Values:
    """A spline at `x`. A large table is in `step.detail`, and a small one comes as `numbers`."""
    table = step.detail.table if numbers is None else numbers.reshape(step.detail)
    cell = cell_of(*jax.lax.stop_gradient((x, jnp.append(table[0], np.inf))))
    return _polynomial(rows(table.T, cell), x)


def _spline_in_numpy(step: Operation, x: Values, numbers: Values | None = None) -> Values:
    table = step.detail.table if numbers is None else numbers[:, 0].reshape(step.detail)
    return _polynomial(table.T[np.maximum(np.searchsorted(table[0], x, "right") - 1, 0)], x)


# JAX writes the derivatives of a / b and ln b with b′ b′ / b², which is ∞ / ∞ from b = 1e154 on.
# These rules form b′ / b first, so that 1 / (1 + eˣ) and ln(1 + eˣ) hold for as long as eˣ does.
@jax.custom_jvp
def _inverse(x: Values) -> Values:
    return 1 / x


@jax.custom_jvp
def _quotient(a: Values, b: Values) -> Values:
    return a / b


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logarithm(is_log1p: bool, x: Values) -> Values:
    return jnp.log1p(x) if is_log1p else jnp.log(x)


_inverse.defjvps(lambda dx, _, x: -(dx * _inverse(x)) * _inverse(x))
_quotient.defjvps(
    lambda da, _, a, b: da * _inverse(b), lambda db, _, a, b: -(db * _inverse(b)) * _quotient(a, b)
)
_logarithm.defjvp(
    lambda is_log1p, x, dx: (_logarithm(is_log1p, *x), dx[0] * _inverse(x[0] + is_log1p))
)


def _saturating(function: Callable[[Values], Values]) -> Callable[[Values], Values]:
    """`function`, with no derivative where it has overflowed. Only 1 / ∞ = 0 can then be used."""

    def safe(x: Values) -> Values:
        plain = function(jax.lax.stop_gradient(x))
        return jnp.where(jnp.isinf(plain), plain, function(jnp.where(jnp.isinf(plain), 0.0, x)))

    return safe


EXPONENTIALS = ("exp", "expm1", "sinh", "cosh")
# The operations for which the function of the same name in `jax.numpy` will not do.
_IN_JAX: dict[str, Callable[..., Values]] = {
    "log": _log,
    "pow": _any_power,
    "hypot": _hypot,
    "erf": jax.scipy.special.erf,
    "erfc": jax.scipy.special.erfc,
    "expit": jax.scipy.special.expit,
    "sort": lambda x: jnp.sum(x * (ranks(x) == np.arange(len(x))[:, None]), axis=1),
    "arccosh": _within(jnp.arccosh, 2.0, "arccosh"),
    **{f: _within(getattr(jnp, f), 0.0, f) for f in ("log1p", "arcsin", "arccos", "arctanh")},
    **{name: _saturating(getattr(jnp, name)) for name in EXPONENTIALS},
}
# These take precedence where the last argument was computed from an exponential.
_OF_EXPONENTIALS: dict[str, Callable[..., Values]] = {
    "divide": lambda a, b: _quotient(*jnp.broadcast_arrays(a, b)),
    "log": lambda x: jnp.where(x > 0, _logarithm(False, jnp.where(x > 0, x, 1.0)), _log(0 * x)),
    "log1p": _within(functools.partial(_logarithm, True), 0.0, "log1p"),
}


def in_jax(step: Operation, args: Sequence[Values], is_exponential: bool, spread: Scalar) -> Values:
    """The operation's value in JAX.

    `is_exponential` says that the last of `args` was computed from an exponential, and so may be
    huge or tiny. `spread` is that of `_eigenvalues`. The operation "power" has a fixed exponent,
    which is its `detail`, while "pow" takes the exponent as a second argument.
    """
    match step.name:
        case name if is_exponential and name in _OF_EXPONENTIALS:
            return _OF_EXPONENTIALS[name](*args)
        case "power":
            return _power(args[0], step.detail)
        case "thermal":
            return _thermal(args[0], step.detail[:2])
        case "spline":
            return sealed(lambda *own: _spline_in_jax(step, *own))(*args)
        case "eigenvalues":
            return _eigenvalues(args[0].reshape(step.size, -1), spread)
    return (_IN_JAX.get(step.name) or getattr(jnp, step.name))(*args)


def in_numpy(
    step: Operation, args: Sequence[Values], users_J: Sequence[Callable[..., Values]]
) -> Values:
    """The operation's value, with the user's own thermal functions."""
    from scipy import special

    match step.name:
        case "power":
            return args[0] ** step.detail
        case "thermal":
            _, order, index = step.detail
            return users_J[index](np.nan_to_num(args[0]), order)
        case "spline":
            return _spline_in_numpy(step, *args)
        case "eigenvalues":
            matrices = np.nan_to_num(args[0]).T.reshape(-1, step.size, step.size)
            return np.linalg.eigvalsh(matrices).T
        case "sort":
            return np.sort(args[0], axis=0)
    name = "power" if step.name == "pow" else step.name
    return (getattr(np, name, None) or getattr(special, name))(*args)
