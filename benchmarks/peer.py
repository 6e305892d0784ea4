"""The reference problems, written for CosmoTransitions with its default settings."""

import numpy as np
from common import silence
from cosmoTransitions import generic_potential, pathDeformation, tunneling1D
from cosmoTransitions.examples import testModel1
from scipy.optimize import fmin


def bowl_action(c, delta):
    """S₃ of (Σ φ²)(Σ c (φ − 1)² − δ), with its exact gradient."""

    def parts(x):
        x = np.asarray(x)
        return x, np.sum(x**2, -1)[..., None], np.sum(c * (x - 1) ** 2, -1)[..., None] - delta

    def V(x):
        _, square, well = parts(x)
        return (square * well)[..., 0]

    def dV(x):
        x, square, well = parts(x)
        return 2 * x * well + 2 * square * c * (x - 1)

    with silence():
        true = fmin(V, np.ones(len(c)), xtol=1e-8, ftol=np.inf, maxiter=10**5, maxfun=10**5)
        return lambda: _quietly(pathDeformation.fullTunneling, [true, 0 * true], V, dV).action


def _quietly(function, *args):
    with silence():
        return function(*args)


def one_field_action(coefficients, true):
    V = np.polynomial.Polynomial([0, 0, *coefficients]).coef[::-1]
    dV = np.polyder(V)

    def solve():
        bounce = tunneling1D.SingleFieldInstanton(
            true, 0.0, lambda x: np.polyval(V, x), lambda x: np.polyval(dV, x)
        )
        return bounce.findAction(bounce.findProfile())

    return solve


def two_scalar(mu=25.0):
    """The transitions of the package's own example, which is the paper's model."""
    return _quietly(testModel1.model1(mu=mu).findAllTransitions)


class SingletHighT(generic_potential.generic_potential):
    def init(self, m_s, lam_hs, lam_s):
        self.Ndim, self.Tmax, self.couplings = 2, 500.0, (m_s, lam_hs, lam_s)

    def Vtot(self, X, T, include_radiation=True):
        (m_s, lam_hs, lam_s), lam_h = self.couplings, 125**2 / (2 * 246**2)
        h2, s2 = np.asarray(X)[..., 0] ** 2, np.asarray(X)[..., 1] ** 2
        c_h = (3 * 0.65**2 + 0.35**2) / 16 + 0.99**2 / 4 + lam_h / 2 + lam_hs / 24
        singlet = (lam_hs / 6 + lam_s / 4) * T**2 + m_s**2 - lam_hs * 246**2 / 2
        quartic = lam_h * h2**2 + lam_s * s2**2 + lam_hs * h2 * s2
        return ((c_h * T**2 - 125**2 / 2) * h2 + singlet * s2) / 2 + quartic / 4

    V1T_from_X = Vtot

    def approxZeroTMin(self):
        return [np.array([246.0, 0.0])]

    def forbidPhaseCrit(self, X):
        return (np.asarray(X) < -5).any()


def singlet_high_t(**params):
    return _quietly(SingletHighT(**params).findAllTransitions)


def any_model(model, T_max):
    """The transitions of a ctjax model, whose potential CosmoTransitions calls as it is."""
    import jax
    import jax.numpy as jnp

    V = jax.jit(
        jnp.vectorize(lambda x, T: model.potential(x, T, model.params), signature="(n),()->()")
    )
    vacua = np.array(model.vacua(model.params) if callable(model.vacua) else model.vacua)

    class Wrapped(generic_potential.generic_potential):
        def init(self):
            self.Ndim, self.Tmax, self.x_eps = vacua.shape[1], T_max, 0.01

        def Vtot(self, X, T, include_radiation=True):
            return np.array(V(np.asarray(X, float), np.asarray(T, float)))

        V1T_from_X = Vtot

        def approxZeroTMin(self):
            return list(vacua)

        def forbidPhaseCrit(self, X):
            return np.asarray(X)[..., -1].min() < -5

    return _quietly(Wrapped().findAllTransitions)
