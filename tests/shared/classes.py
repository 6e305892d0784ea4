"""Models as users of CosmoTransitions write them, each with a twin in JAX."""

import ctypes

import jax.numpy as jnp
import numpy as np

import ctjax
from ctjax.cosmotransitions import generic_potential
from ctjax.cosmotransitions.finiteT import Jb_spline

V_EW = 246.0


class TwoScalars(generic_potential.generic_potential):
    """`ctjax.models.two_scalar`, with its eigenvalues by hand."""

    def init(self, m1=120.0, m2=50.0, mu=25.0, yA2=0.1, yB2=0.15):
        self.Ndim, self.renormScaleSq = 2, V_EW**2
        self.a, self.b = m1**2 / (8 * V_EW**2), m2**2 / (8 * V_EW**2)
        self.mu, self.y = mu, (yA2, yB2)

    def V0(self, X):
        X = np.asanyarray(X)
        total = self.a * (X[..., 0] ** 2 - V_EW**2) ** 2
        total += self.b * (X[..., 1] ** 2 - V_EW**2) ** 2
        return total - self.mu**2 * X[..., 0] * X[..., 1]

    def boson_massSq(self, X, T):
        X = np.asanyarray(X, dtype=float)
        s1, s2 = X[..., 0], X[..., 1]
        first, second = 4 * self.a * (3 * s1**2 - V_EW**2), 4 * self.b * (3 * s2**2 - V_EW**2)
        mean, split = (first + second) / 2, np.sqrt((first - second) ** 2 / 4 + self.mu**4)
        extra = self.y[0] * (s1**2 + s2**2) + self.y[1] * s1 * s2
        masses = np.array([mean + split, mean - split, extra])
        return np.rollaxis(masses, 0, masses.ndim), np.array([1, 1, 30]), 1.5

    def approxZeroTMin(self):
        return [np.array([V_EW, V_EW]), np.array([V_EW, -V_EW])]

    def forbidPhaseCrit(self, X):
        return (np.array([X])[..., 0] < -5.0).any()


class Gauged(generic_potential.generic_potential):
    """One field and a vector, with a ring term, an `if` on T and assignments into an array."""

    def init(self, g=0.9, lam=0.02):
        self.Ndim, self.Tmax, self.g, self.lam = 1, 150.0, g, lam
        self.num_boson_dof, self.num_fermion_dof = 23, 8

    def boson_massSq(self, X, T):
        masses = np.empty(np.shape(X[..., 0] * T) + (2,))
        masses[..., 0] = (self.g * X[..., 0]) ** 2
        masses[..., 1] = masses[..., 0] + self.g**2 * T**2 / 3
        return masses, np.array([3.0, 0.0]), 5 / 6

    def Vtot(self, X, T, include_radiation=True):
        X, T = np.asanyarray(X, dtype=float), np.asanyarray(T, dtype=float)
        total = self.lam * (X[..., 0] ** 2 - 100.0**2) ** 2 / 4
        if np.all(T < 1e-3):
            return total + 0 * T
        m2 = self.boson_massSq(X, T)[0]
        total = total + 3 * T**4 / (2 * np.pi**2) * Jb_spline(m2 / T[..., None] ** 2)[..., 0]
        return total - T / (12 * np.pi) * (m2[..., 1] ** 1.5 - m2[..., 0] ** 1.5)

    V1T_from_X = Vtot

    def approxZeroTMin(self):
        return [np.array([100.0])]


def untraceable(kind):
    """The same class, with a `Vtot` that no tracer can follow."""

    class Untraceable(kind):
        def Vtot(self, X, T, include_radiation=True):
            X = np.reshape([ctypes.c_double(x).value for x in np.ravel(X)], np.shape(X))
            return kind.Vtot(self, X, T, include_radiation)

    return Untraceable


def _gauged(phi, T, p):
    m2, dressed = (p["g"] * phi[0]) ** 2, p["g"] ** 2 * (phi[0] ** 2 + T**2 / 3)
    thermal = 3 * T**4 / (2 * jnp.pi**2) * ctjax.J_boson(m2 / T**2)
    ring = -T / (12 * jnp.pi) * (dressed**1.5 - m2**1.5)
    return p["lam"] * (phi[0] ** 2 - 100.0**2) ** 2 / 4 + thermal + ring


GAUGED = ctjax.Model(
    _gauged, params={"g": 0.9, "lam": 0.02}, vacua=[[100.0]], T_max=150.0, light_dof=27.0
)
