"""The Lagrangians of two built-in models whose masses are written by hand."""

import jax.numpy as jnp

import ctjax
from ctjax.models import _singlet, _two_doublets
from ctjax.models import _standard_model as sm

SM = ctjax.models.standard_model


def square(field):
    return jnp.sum(jnp.abs(field) ** 2)


def _like(model, background, **options):
    V = ctjax.one_loop_potential(*background, daisy="arnold-espinosa", **options)
    return ctjax.Model(V, params=model.params, vacua=model.vacua)


def singlet():
    def potential(f, p):
        portal = p["lam_hs"] * (square(f["H"]) - sm.v**2 / 2)
        return (p["m_s"] ** 2 + portal + p["lam_s"] * f["s"] ** 2 / 2) * f["s"] ** 2 / 2

    theory = SM.extended(scalars={"s": {"real": True}}, potential=potential)
    background = theory.along(lambda phi: {"H": jnp.array([0, phi[0] / jnp.sqrt(2)]), "s": phi[1]})
    terms = lambda phi: [phi[0] ** 2, phi[0] ** 4, phi[1] ** 2]
    on_shell = ctjax.Counterterms([sm.v, 0.0], terms, sm.m_h**2)
    return _like(_singlet.model, background, renorm_scale=173.0, counterterms=on_shell)


def two_doublets():
    def potential(f, p):
        m11, m22, l1, l2, l3, l4, l5 = _two_doublets.couplings(p)
        a, b, mixed = square(f["H1"]), square(f["H"]), f["H1"].conj() @ f["H"]
        cross = l3 * a * b + l4 * mixed * mixed.conj() + l5 / 2 * (mixed**2 + mixed.conj() ** 2)
        return (
            m11 * a + m22 * b - 2 * p["m12_sq"] * mixed.real + (l1 * a**2 + l2 * b**2) / 2 + cross
        )

    theory = SM.extended(
        scalars={"H1": {"L": 2, "Y": 0.5}},
        potential=potential,
        yukawa=lambda f, p: SM.yukawa(f, p) * sm.v / _two_doublets.vacuum(p)[1],
        replace=["potential", "yukawa"],
    )
    background = theory.along(lambda phi: {"H1": [0, phi[0] / 2**0.5], "H": [0, phi[1] / 2**0.5]})
    on_shell = ctjax.Counterterms(_two_doublets.vacuum, _two_doublets.terms, sm.m_h**2)
    return _like(_two_doublets.model, background, renorm_scale=sm.v, counterterms=on_shell)
