"""Cosmological phase transitions in JAX."""

# ruff: noqa: E402
from ._compilation.runtime import configure as _configure

_configure()
__version__ = "0.1.0"

from ._bounce.api import find_bounce
from ._bounce.prefactor import Prefactor, prefactor
from ._bounce.result import Bounce
from ._compilation.drivers import driver
from ._compilation.jittable import jittable
from ._fitting.contour import Contour, follow_contour
from ._fitting.fit import Fit, fit
from ._fitting.sensitivities import sensitivities
from ._foreign.numpy_function import from_numpy
from ._foreign.potential_class import from_cosmotransitions
from ._foreign.table import from_table
from ._history.api import find_transitions
from ._history.history import History
from ._history.lifetime import Lifetime, vacuum_lifetime
from ._history.uncertainty import Uncertainty, uncertainty
from ._lagrangian.lagrangian import Lagrangian
from ._nucleation.action_curve import action_curve
from ._nucleation.api import find_nucleation
from ._nucleation.transition import Stalled, Transition
from ._percolation.api import Percolation, find_percolation
from ._phases.diagram import PhaseDiagram, find_phases
from ._phases.phase import CriticalPoint, Phase
from ._plasma.dof import standard_model_dof
from ._potential.bath import Bath
from ._potential.counterterms import Counterterms
from ._potential.model import Model
from ._potential.one_loop import one_loop_potential
from ._potential.species import Bosons, Fermions
from ._potential.thermal import J_boson, J_fermion
from ._reporting.errors import CtjaxError
from ._reporting.status import Status
from ._scans.export import export_csv
from ._scans.points import grid, sobol
from ._scans.points_file import read_points
from ._scans.scan import scan
from ._scans.store import load_scan
from ._sphaleron.api import sphaleron
from ._sphaleron.result import Sphaleron
from ._two_loop.potential import two_loop_potential
from ._walls.api import find_wall, template_wall
from ._walls.wall import Wall

# isort: split
from . import cosmotransitions, gw, models, plot

__all__ = [
    "Bath",
    "Bosons",
    "Bounce",
    "Contour",
    "Counterterms",
    "CriticalPoint",
    "CtjaxError",
    "Fermions",
    "Fit",
    "History",
    "J_boson",
    "J_fermion",
    "Lagrangian",
    "Lifetime",
    "Model",
    "Percolation",
    "Phase",
    "PhaseDiagram",
    "Prefactor",
    "Sphaleron",
    "Stalled",
    "Status",
    "Transition",
    "Uncertainty",
    "Wall",
    "action_curve",
    "cosmotransitions",
    "driver",
    "export_csv",
    "find_bounce",
    "find_nucleation",
    "find_percolation",
    "find_phases",
    "find_transitions",
    "find_wall",
    "fit",
    "follow_contour",
    "from_cosmotransitions",
    "from_numpy",
    "from_table",
    "grid",
    "gw",
    "jittable",
    "load_scan",
    "models",
    "one_loop_potential",
    "plot",
    "prefactor",
    "read_points",
    "scan",
    "sensitivities",
    "sobol",
    "sphaleron",
    "standard_model_dof",
    "template_wall",
    "two_loop_potential",
    "uncertainty",
    "vacuum_lifetime",
]
