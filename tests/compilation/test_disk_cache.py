"""The disk cache is private, bounded, and never the cause of a failure."""

import ast
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import ctjax
from ctjax._compilation import disk_cache, sources
from ctjax._compilation.deferred import Named
from ctjax._compilation.executable import compile_one
from ctjax._potential.model import at_temperature


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("CTJAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_damaged_and_foreign_entries_are_misses(home):
    disk_cache.store("a", 1)
    (first,) = home.iterdir()
    disk_cache.store("b", 2)
    (second,) = set(home.iterdir()) - {first}
    assert (disk_cache.load("a"), disk_cache.load("b")) == (1, 2)
    for content in (b"", first.read_bytes()[:-1], second.read_bytes()):
        first.write_bytes(content)
        assert disk_cache.load("a") is None and disk_cache.fetch("a", lambda: 3) == 3


def test_what_others_can_write_is_not_loaded(home):
    disk_cache.store("a", 1)
    for path in (home, *home.iterdir()):
        mode = path.stat().st_mode
        path.chmod(0o777)
        assert disk_cache.load("a") is None
        path.chmod(mode)
    assert disk_cache.load("a") == 1


def test_the_least_recently_used_go_first(home, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 2500)
    disk_cache.folder().joinpath("notes.txt").write_bytes(bytes(9000))
    for name in "ab":
        disk_cache.store(name, os.urandom(1000))
    for path in home.iterdir():
        os.utime(path, (1, 1))
    disk_cache.load("a")
    disk_cache.store("c", os.urandom(1000))
    assert [disk_cache.load(name) is not None for name in "abc"] == [True, False, True]
    assert (home / "notes.txt").exists()


@pytest.mark.parametrize("place", ["off", os.devnull + "/below"])
def test_no_folder_only_costs_time(place, monkeypatch):
    monkeypatch.setenv("CTJAX_CACHE_DIR", place)
    assert disk_cache.folder() is None and disk_cache.fetch("a", lambda: 1) == 1


def test_a_program_from_jaxs_own_cache_is_not_stored(tmp_path):
    script = "import ctjax; print(ctjax.gw.spectrum(alpha=.5, R_star_H=.03, T=1e2, v_wall=1).peak)"
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", script],
            env=os.environ | theirs | {"CTJAX_CACHE_DIR": str(tmp_path / ours)},
        )
        for ours in ("first", "second", "second")
    }
    assert len(printed) == 1


def test_a_loaded_program_gives_arrays_like_any_other():
    program = compile_one(lambda x: [2 * x], [((), np.dtype(float))], False, on_device=True)
    (found,) = pickle.loads(pickle.dumps(program))(np.float64(3))
    assert found == 6 and jax.typeof(found) == jax.typeof(np.float64(6))


def test_a_program_is_named_by_the_source_that_it_can_reach():
    def packages(name):
        return {module.split(".")[1] for module in sources.reached_from(sources.modules_in(name))}

    bounce = "ctjax._bounce.kernel"
    assert {"_bounce", "_numerics", "_compilation", "_reporting"} <= packages(bounce)
    assert not {"plot", "_percolation", "_scans", "_potential"} & packages(bounce)
    assert "_potential" in packages((bounce, jax.tree.structure(at_temperature(0, 0))))
    assert "_percolation" in packages((bounce, Named(max, (Named(ctjax.find_percolation),))))


def test_every_import_of_ours_is_followed():
    # The models import ctjax as users do. They hold no kernel, and are read like any potential.
    for path in set(sources.ROOT.rglob("*.py")) - set(sources.ROOT.glob("models/*.py")):
        module = sources.module_of(path)
        reached = {name.removesuffix(".__init__") for name in sources.reached_from([module])}
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("ctjax") for alias in node.names), path
            elif isinstance(node, ast.ImportFrom) and not node.level:
                assert not node.module.startswith("ctjax"), path
            elif isinstance(node, ast.ImportFrom):
                parts = [*module.split(".")[: -node.level], *filter(None, [node.module])]
                for alias in node.names:
                    assert {".".join(parts), ".".join([*parts, alias.name])} & reached, path
