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


class Singlet(generic_potential.generic_potential):
    """`ctjax.models.singlet`, as a user of CosmoTransitions would write it."""

    v, m_h, g, g1 = 247.45442, 125.25, 0.6477096, 0.3585645
    yukawas = np.array([0.9341361, 0.0154737, 0.0100142])
    lam_h = m_h**2 / (2 * v**2)

    def init(self, m_s, lam_hs, lam_s, shifts, T_max):
        self.Ndim, self.Tmax, self.renormScaleSq, self.x_eps = 2, T_max, 173.0**2, 0.01
        self.m_s, self.lam_hs, self.lam_s, self.shifts = m_s, lam_hs, lam_s, shifts

    def V0(self, X):
        h2, s2 = np.asarray(X)[..., 0] ** 2, np.asarray(X)[..., 1] ** 2
        higgs, (a, b, c) = h2 - self.v**2, self.shifts
        singlet = self.m_s**2 + self.lam_hs * higgs / 2 + self.lam_s * s2 / 2
        return self.lam_h * higgs**2 / 4 + singlet * s2 / 2 + a * h2 + b * h2**2 + c * s2

    def boson_massSq(self, X, T):
        h, s, T2 = np.asarray(X)[..., 0], np.asarray(X)[..., 1], np.asarray(T) ** 2
        g2, g12, lam_hs, higgs = self.g**2, self.g1**2, self.lam_hs, h**2 - self.v**2
        from_fermions = self.yukawas**2 @ [3, 3, 1] / 12
        heat = (3 * g2 + g12) / 16 + from_fermions + self.lam_h / 2 + lam_hs / 24
        goldstone = self.lam_h * higgs + lam_hs * s**2 / 2 + heat * T2
        singlet = self.m_s**2 + lam_hs * higgs / 2 + 3 * self.lam_s * s**2
        singlet = singlet + (lam_hs / 6 + self.lam_s / 4) * T2

        def pair(a, b, c):
            return [(a + c + sign * np.hypot(a - c, 2 * b)) / 2 for sign in (1, -1)]

        warm = h**2 / 4 + 11 / 6 * T2
        masses = [
            *pair(goldstone + 2 * self.lam_h * h**2, lam_hs * h * s, singlet),
            *pair(g2 * warm, self.g * self.g1 * h**2 / 4, g12 * warm),
            *(goldstone, g2 * warm, g2 * h**2 / 4, (g2 + g12) * h**2 / 4),
        ]
        dof, c = np.array([1, 1, 1, 1, 3, 2, 4, 2]), np.array([1.5] * 6 + [0.5] * 2)
        return np.stack(np.broadcast_arrays(*masses), axis=-1), dof, c

    def fermion_massSq(self, X):
        return self.yukawas**2 / 2 * np.asarray(X)[..., :1] ** 2, np.array([12, 12, 4])

    def Vtot(self, X, T, include_radiation=True):
        """The package's own sums, with the ring term of Arnold and Espinosa."""
        T, bosons, fermions = np.asarray(T, float), self.boson_massSq(X, 0), self.fermion_massSq(X)
        cubed = lambda squares: np.maximum(squares, 0) ** 1.5
        rings = (cubed(self.boson_massSq(X, T)[0]) - cubed(bosons[0])) @ bosons[1]
        loops = self.V1(bosons, fermions) + self.V1T(bosons, fermions, T, False)
        return self.V0(X) + loops - T * rings / (12 * np.pi)

    V1T_from_X = Vtot

    def approxZeroTMin(self):
        return [np.array([self.v, 0.0])]

    def forbidPhaseCrit(self, X):
        return (np.asarray(X) < -5).any()


def singlet(**params):
    """`shifts` are the counterterms of h², h⁴ and s², and `T_max` is where the tracing stops.

    The package crawls at the singlet's second-order transition. So it is told to stop
    below that, and has less to do than ctjax.
    """
    return _quietly(Singlet(**params).findAllTransitions)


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
