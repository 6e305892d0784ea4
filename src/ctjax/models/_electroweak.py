"""The Standard Model's Lagrangian, with the inputs of Athron et al., arXiv:2208.01319.

Only the third generation has Yukawa couplings. The strong coupling enters no mass that depends on
the Higgs field, and stands for α_s = 0.118.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ctjax import Lagrangian

from . import _standard_model as sm


def square(field: Array) -> Float[Array, ""]:
    """Φ†Φ."""
    return jnp.vdot(field, field).real


def potential(f: dict, p: dict) -> Float[Array, ""]:
    return sm.m_h**2 / (2 * sm.v**2) * (square(f["H"]) - sm.v**2 / 2) ** 2


def yukawa(f: dict, p: dict) -> Float[Array, ""]:
    H, Q = f["H"], f["Q"][2]
    top = (Q[:, 0] * H[1] - Q[:, 1] * H[0]) @ f["u"][2]
    bottom, tau = f["d"][2] @ Q @ H.conj(), f["e"][2] * f["l"][2] @ H.conj()
    return sm.y_t * top + sm.y_b * bottom + sm.y_tau * tau


standard_model = Lagrangian(
    gauge={"C": ("SU(3)", 1.218), "L": ("SU(2)", sm.g), "Y": ("U(1)", sm.g_prime)},
    scalars={"H": {"L": 2, "Y": 1 / 2}},
    fermions={  # u, d and e are the conjugates of the right-handed fields
        "Q": {"copies": 3, "C": 3, "L": 2, "Y": 1 / 6},
        "u": {"copies": 3, "C": -3, "Y": -2 / 3},
        "d": {"copies": 3, "C": -3, "Y": 1 / 3},
        "l": {"copies": 3, "L": 2, "Y": -1 / 2},
        "e": {"copies": 3, "Y": 1},
    },
    potential=potential,
    yukawa=yukawa,
)
