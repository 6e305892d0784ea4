"""A classically scale-invariant dark SU(2) with a Higgs portal: Carone and Ramos, arXiv:1307.8428.

No term has a dimension. The loop of the three dark vectors, of mass `m_X` and coupling `g`, gives
the dark doublet S its vev w = 2 m_X/g, and the portal passes that on to the Higgs. The tree
potential is flat along h/s = v/w and has the Higgs mass across that valley. Two quartic
counterterms keep the one-loop minimum at (v, w). The fields are h and s.

Sensible inputs are `g` from 0.9 to 2 and `m_X` from 1 to 100 TeV. A smaller `g` supercools
towards the QCD transition, which is left out. Use `criterion="rate"`. At fixed order the top's
loop turns the Higgs quartic negative near h = 30 TeV. A history may note that as a runaway, which
is an artefact of not running the couplings.
"""

from jaxtyping import Array, Float

from ctjax import Counterterms, Model, one_loop_potential

from ._electroweak import square, standard_model
from ._standard_model import m_h, v


def vacuum(p: dict) -> list:
    return [v, 2 * p["m_X"] / p["g"]]


def potential(f: dict, p: dict) -> Float[Array, ""]:
    ratio_sq = (v / vacuum(p)[1]) ** 2
    lam = m_h**2 / (2 * v**2 * (1 + ratio_sq))
    return lam * (square(f["H"]) - ratio_sq * square(f["S"])) ** 2


def directions(phi: Float[Array, "2"]) -> dict:
    return {"H": [0, phi[0] / 2**0.5], "S": [0, phi[1] / 2**0.5]}


theory = standard_model.extended(
    gauge={"X": ("SU(2)", "g")}, scalars={"S": {"X": 2}}, potential=potential, replace="potential"
)
tree, species = theory.along(directions)
vevs_held = Counterterms(vacuum, lambda phi: [phi[0] ** 4, phi[1] ** 4], hold_masses=False)

model = Model(
    one_loop_potential(
        tree, species, renorm_scale=v, daisy="arnold-espinosa", counterterms=vevs_held
    ),
    params={"m_X": 1e4, "g": 1.1},
    vacua=lambda p: [vacuum(p)],
    name="dark_su2",
)
