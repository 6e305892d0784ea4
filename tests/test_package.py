"""The public surface, the direction of imports, and what importing does."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import ctjax
from ctjax._compilation.staging import stage

EXPORTS = {
    ctjax: """
        Bath Bosons Bounce Contour Counterterms CriticalPoint CtjaxError Fermions Fit History
        J_boson J_fermion Lagrangian Lifetime Model Percolation Phase PhaseDiagram Prefactor
        Sphaleron Stalled Status Transition Wall action_curve cosmotransitions driver export_csv
        find_bounce find_nucleation find_percolation find_phases find_transitions find_wall fit
        follow_contour from_cosmotransitions from_numpy from_table grid gw jittable load_scan models
        one_loop_potential plot prefactor read_points scan sensitivities sobol sphaleron
        standard_model_dof template_wall two_loop_potential uncertainty Uncertainty vacuum_lifetime
    """,
    ctjax.gw: """
        Spectrum efficiency jouguet_speed lisa_noise noise pulsar_timing sensitivity snr spectrum
    """,
    ctjax.cosmotransitions: """
        finiteT generic_potential helper_functions multi_field_plotting pathDeformation
        transitionFinder tunneling1D
    """,
    ctjax.models: """
        b_minus_l complex_singlet cp_two_doublets dark_su2 dark_u1 high_t inert_doublet singlet
        singlet_high_t two_doublets two_scalar
    """,
    ctjax.plot: """
        action band deformation flow false_fraction phases potential profile scan_map
        sensitivities spectrum
    """,
}
LAYERS = """
    _reporting _compilation _numerics _potential _lagrangian _two_loop _foreign _bounce _phases
    _plasma _nucleation _history _walls _percolation _sphaleron _detectors gw _scans _fitting
    cosmotransitions models plot _cli
"""


@pytest.mark.parametrize("module", EXPORTS, ids=lambda module: module.__name__)
def test_exports(module):
    names = sorted(EXPORTS[module].split())
    assert sorted(module.__all__) == names
    public = [name for name in dir(module) if not name.startswith("_")]
    assert public == sorted(names + ["standard_model"] * (module is ctjax.models))
    for name in names:
        if callable(item := getattr(module, name)) and not isinstance(item, type):
            assert ">>>" in item.__doc__, name


def test_imports_point_one_way():
    layers = LAYERS.split()
    for rank, layer in enumerate(layers):
        for path in (Path(ctjax.__file__).parent / layer).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == 2:
                    used = (
                        [node.module.split(".")[0]] if node.module else [n.name for n in node.names]
                    )
                    assert not set(used) & set(layers[rank + 1 :]), path


def sources():
    root = Path(ctjax.__file__).parent
    return [(path.relative_to(root).parts[0], path.read_text()) for path in root.glob("*/*.py")]


def test_jaxs_internals_are_imported_in_one_file():
    internals = re.compile(r"jax\.(_src|extend|interpreters|experimental|core\.(?!Tracer))")
    assert {folder for folder, text in sources() if internals.search(text)} == {"_compilation"}
    files = Path(ctjax.__file__).parent.glob("_compilation/*.py")
    assert [path.name for path in files if internals.search(path.read_text())] == ["internals.py"]


def test_no_package_imports_anothers_private_modules_or_names():
    for folder, text in sources():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module:
                _, *modules = node.module.split(".")
                used = [*modules, *(alias.name for alias in node.names)]
                assert not [name for name in used if name.startswith("_")], (folder, node.module)


def test_no_package_reads_anothers_private_fields():
    of_python = {"_replace", "_make", "_fields", "_field_defaults", "_asdict", "_exit", "_getframe"}
    files = sources()
    for folder, text in files:
        own = "".join(other for place, other in files if place == folder)
        read = {node.attr for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)}
        for name in filter(re.compile("_[a-z]").match, read - of_python):
            assert re.search(rf"(def |self\.|^ +){name}\b", own, re.M), (folder, name)


def test_importing_starts_nothing():
    script = (
        "import sys, ctjax, jax; from jax._src import xla_bridge;"
        "assert jax.config.jax_enable_x64 and not xla_bridge.backends_are_initialized();"
        "assert not {'pandas', 'pyarrow', 'matplotlib', 'distributed', 'rich'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_programs_are_shared_only_when_all_they_compute_is_seen():
    def with_slope(slope):
        f = jax.custom_jvp(lambda x: jnp.sin(x))
        f.defjvps(lambda dx, _, x: slope * dx)
        return stage(lambda phi: f(phi[0]), ((1,),), (), "V")

    scaled = lambda factor: stage(lambda phi: factor * phi[0], ((1,),), (), "V")
    assert scaled(3.0).program is scaled(5.0).program
    assert [jax.grad(with_slope(slope))(jnp.zeros(1))[0] for slope in (3.0, 5.0)] == [3, 5]
