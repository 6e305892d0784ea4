"""The one-loop Standard Model without hypercharge, with the Higgs mass as its parameter."""

import functools

import numpy as np

import ctjax
from ctjax.cosmotransitions import generic_potential

v, g_sq, y_sq = 246.0, 0.426, 0.993


def quartic(p):
    return p["m_h"] ** 2 / (2 * v**2)


def _model(tree, species, daisy):
    V = ctjax.one_loop_potential(tree, species, renorm_scale=v, daisy=daisy)
    return ctjax.Model(V, params={"m_h": 50.0}, vacua=[[130]], T_max=300.0)


@functools.cache
def by_hand(daisy):
    debye = lambda phi, T, p: (y_sq / 4 + quartic(p) / 2 + g_sq / 4) * T**2
    vector = lambda phi, p: g_sq * phi[0] ** 2 / 4
    species = [
        ctjax.Bosons(vector, 6, 5 / 6),
        ctjax.Bosons(vector, 3, 5 / 6, lambda phi, T, p: 11 / 6 * g_sq * T**2),
        ctjax.Bosons(lambda phi, p: quartic(p) * (phi[0] ** 2 - v**2), 3, 1.5, debye),
        ctjax.Bosons(lambda phi, p: quartic(p) * (3 * phi[0] ** 2 - v**2), 1, 1.5, debye),
        ctjax.Fermions(lambda phi, p: y_sq * phi[0] ** 2 / 2, dof=12),
    ]
    return _model(lambda phi, p: quartic(p) * (phi[0] ** 2 - v**2) ** 2 / 4, species, daisy)


@functools.cache
def from_lagrangian(daisy):
    theory = ctjax.models.standard_model.extended(
        potential=lambda f, p: quartic(p) * ((abs(f["H"]) ** 2).sum() - v**2 / 2) ** 2,
        replace="potential",
    )
    return _model(*theory.along(lambda phi: {"H": [0, phi[0] / 2**0.5]}), daisy)


class LightHiggs(generic_potential.generic_potential):
    """The same as a CosmoTransitions class, which resums as Parwani does."""

    def init(self, m_h=50.0):
        self.Ndim, self.Tmax, self.renormScaleSq, self.lam = 1, 300.0, v**2, m_h**2 / (2 * v**2)

    def V0(self, X):
        return self.lam * (np.asanyarray(X)[..., 0] ** 2 - v**2) ** 2 / 4

    def boson_massSq(self, X, T):
        h_sq = np.asanyarray(X)[..., 0] ** 2
        scalar = (y_sq / 4 + self.lam / 2 + g_sq / 4) * T**2 - self.lam * v**2
        vector = g_sq * h_sq / 4 + 0 * T
        masses = [vector, vector + 11 / 6 * g_sq * T**2]
        masses += [scalar + self.lam * h_sq, scalar + 3 * self.lam * h_sq]
        return np.stack(masses, axis=-1), np.array([6, 3, 3, 1]), np.array([5, 5, 9, 9]) / 6

    def fermion_massSq(self, X):
        return y_sq * np.asanyarray(X)[..., :1] ** 2 / 2, np.array([12])

    def approxZeroTMin(self):
        return [np.array([130.0])]
