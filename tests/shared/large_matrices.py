"""Two doublets that violate CP, with all eight scalars and four vectors in whole matrices."""

import jax
import jax.numpy as jnp
import numpy as np

import ctjax

T_CRIT = 165.12652  # from an independent one-loop potential
G, G_PRIME = 0.65, 0.36


def scalar_potential(x):
    first, second = x[0:4:2] + 1j * x[1:4:2], x[4::2] + 1j * x[5::2]
    one, two, mixed = x[:4] @ x[:4] / 2, x[4:] @ x[4:] / 2, first.conj() @ second / 2
    re, im = mixed.real, mixed.imag
    masses = 16135 * one - 1502 * two - 24000 * re + 7260 * im
    own = 0.25 * one**2 + 0.13 * two**2 + 4 * one * two
    return masses + own - 3.8 * re**2 - 0.6 * re * im - 0.2 * im**2


def components(phi):
    return np.eye(8)[:, [2, 6, 7]] @ phi


def with_edit(power=None):
    couplings = np.array([[G, 0, 0, 0], [0, G, 0, 0], [0, 0, G, -G_PRIME]]) / 2
    species = [
        ctjax.Bosons(
            lambda phi, p: jax.hessian(scalar_potential)(components(phi)),
            thermal_mass_sq=lambda phi, T, p: np.diag(np.repeat([0.72, 0.96], 4)) * T**2,
        ),
        ctjax.Bosons(
            lambda phi, p: couplings.T @ couplings * jnp.sum(phi**2),
            thermal_mass_sq=lambda phi, T, p: 2 * np.diag([G, G, G, G_PRIME]) ** 2 * T**2,
        ),
        ctjax.Bosons(lambda phi, p: np.array([0.105, 0.137]) * jnp.sum(phi**2), [4, 2], c=0.5),
        ctjax.Fermions(lambda phi, p: 0.6 * jnp.sum(phi[1:] ** 2), dof=12),
    ]

    def tree(phi, p):
        edit = 0.0 if power is None else 1e-6 * (phi[0] / 1e3) ** power
        return scalar_potential(components(phi)) + edit

    V = ctjax.one_loop_potential(tree, species, renorm_scale=246.0, daisy="arnold-espinosa")
    return ctjax.Model(V, params={}, vacua=[[110, 220, 0]], light_dof=70)
