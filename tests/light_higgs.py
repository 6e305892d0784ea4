"""The one-loop Standard Model without hypercharge, with the Higgs mass as its parameter."""

import functools

import ctjax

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
