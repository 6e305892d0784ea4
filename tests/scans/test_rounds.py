"""Histories in batched rounds, on one device and on several; and scans that adapt."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctjax
from ctjax._cli.main import main
from ctjax._compilation import executable, rounds

MODEL = ctjax.models.singlet_high_t
BOUNDS = {"m_s": (90, 105), "lam_hs": (0.7, 0.95)}
NUMBERS = ["T_crit", "T_nuc", "alpha", "beta_over_H", "least_action_over_T"]


def test_a_row_depends_on_neither_its_neighbours_nor_the_batch(monkeypatch):
    points, before = ctjax.sobol(BOUNDS, 48), (rounds.TALLY.rounds, rounds.TALLY.requests)
    table = ctjax.scan(MODEL, points, workers=1)
    assert table.ok.all() and table.pattern.nunique() == 3
    assert rounds.TALLY.requests - before[1] > 5 * (rounds.TALLY.rounds - before[0]) > 0
    with monkeypatch.context() as patch:
        patch.setattr(executable.Executable, "compile", None)
        backwards = ctjax.scan(MODEL, points[::-1][:30], workers=1)
    pd.testing.assert_frame_equal(
        backwards, table[::-1][:30].reset_index(drop=True), rtol=0, atol=0
    )
    alone = table.groupby("pattern").head(1)
    single = ctjax.scan(MODEL, alone[list(BOUNDS)])
    np.testing.assert_allclose(single[NUMBERS], alone[NUMBERS], rtol=1e-6)


def test_the_edge_of_nucleation_is_found_stored_and_resumed(tmp_path):
    points = ctjax.grid({name: np.linspace(*ends, 5) for name, ends in BOUNDS.items()})
    table = ctjax.scan(MODEL, points, refine="nucleation", out=tmp_path, workers=1)
    assert table.ok.all() and len(table) < 400
    edge = table[table.on_edge].sort_values("m_s")
    assert np.ptp(edge.m_s) > 10
    # Between the points that were solved, a straight line is within the tolerance of the edge.
    m_s = np.linspace(edge.m_s.min(), edge.m_s.max(), 12)[1:-1]
    lam_hs = np.interp(m_s, edge.m_s, edge.lam_hs)
    beside = {"m_s": np.tile(m_s, 2), "lam_hs": np.hstack([lam_hs - 2.5e-4, lam_hs + 2.5e-4])}
    assert ctjax.scan(MODEL, beside).trapped.tolist() == [False] * 10 + [True] * 10

    pd.testing.assert_frame_equal(ctjax.load_scan(tmp_path), table)
    for folder in sorted((tmp_path / "generations").iterdir())[2:]:
        shutil.rmtree(folder)
    with pytest.raises(ctjax.CtjaxError, match="still being refined"):
        ctjax.load_scan(tmp_path)
    assert ctjax.load_scan(tmp_path, partial=True).generation.max() == 2
    again = ctjax.scan(MODEL, points, refine="nucleation", out=tmp_path, workers=1)
    pd.testing.assert_frame_equal(again, table)


def test_a_level_of_a_column_from_the_command_line(tmp_path):
    arguments = "scan high_t --range E=0.02:0.05:4:log --refine T_crit=85 --tolerance 1e-5 --out"
    assert main([*arguments.split(), str(tmp_path)]) == 0
    table = ctjax.load_scan(tmp_path)
    low, high = sorted(table.E[table.on_edge])
    assert low < 0.1 * np.sqrt(1 - (80 / 85) ** 2) < high < low * (1 + 1e-5) and len(table) < 14


@pytest.mark.parametrize(
    ("refine", "message"),
    [
        ("nucleatoin", '"nucleation" or a dict'),
        ({"column": "T_nucl", "level": 1}, "Did you mean 'T_nuc'"),
        ({"column": "T_nuc"}, "together with a finite `level`"),
        ({"tolerance": 0.5}, "share of each range"),
    ],
)
def test_bad_edges(refine, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        ctjax.scan(MODEL, ctjax.sobol(BOUNDS, 8), refine=refine)


def test_a_stored_signal_resumes_with_the_hydrodynamics_it_began_with(tmp_path):
    model, points = ctjax.models.high_t, {"E": [0.04]}
    fitted = ctjax.scan(model, points, signal={"hydrodynamics": "fit"}, out=tmp_path)
    assert "hydrodynamics" not in (tmp_path / "manifest.json").read_text()  # as in any release
    shutil.rmtree(tmp_path / "parts")
    pd.testing.assert_frame_equal(ctjax.scan(model, points, signal=True, out=tmp_path), fitted)
    assert ctjax.scan(model, points, signal=True).snr[0] != fitted.snr[0]
    with pytest.raises(ctjax.CtjaxError, match="hydrodynamics"):
        ctjax.scan(model, points, signal={"hydrodynamics": "template"}, out=tmp_path)


DEVICES = """
import jax, numpy as np, ctjax
from ctjax._compilation import batch, rounds
assert jax.local_device_count() == 3
batch.side_by_side, batch.lanes_per_device = lambda: {side_by_side}, lambda: 4
points = dict(E=np.linspace(0.04, 0.02, 20))
table = ctjax.scan(ctjax.models.high_t, points, device="cpu", workers=1)
np.testing.assert_allclose(table.T_crit, 80 / np.sqrt(1 - 100 * table.E**2), rtol=1e-8)
np.testing.assert_allclose(table.T_nuc[0], 85.4557973, rtol=1e-7)
assert rounds.TALLY.requests > 4 * rounds.TALLY.rounds
"""


@pytest.mark.parametrize("side_by_side", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_several_devices(side_by_side):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    command = [sys.executable, "-c", DEVICES.format(side_by_side=side_by_side)]
    assert subprocess.run(command, env=environment, cwd=Path(__file__).parent).returncode == 0


ENDLESS = """
import jax, numpy as np, ctjax
high_t = ctjax.models.high_t

def V(phi, T, p):
    one = jax.lax.while_loop(lambda x: x > 1, lambda x: x + 1.0, jax.lax.stop_gradient(p["start"]))
    return one * high_t.potential(phi, T, high_t.params)

model = ctjax.Model(V, params=dict(start=1.0), vacua=[[226.0]], light_dof=100)
start = np.where(np.arange({size}) == 1, 2.0, 1.0)
table = ctjax.scan(model, dict(start=start), time_limit=4, workers=1)
assert table.status.tolist() == ["timed_out" if x > 1 else "ok" for x in start], table.status
assert ctjax.find_transitions(model).ok
"""


@pytest.mark.parametrize("size", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_compiled_code_that_never_returns(size):
    command = [sys.executable, "-c", ENDLESS.format(size=size)]
    assert subprocess.run(command, timeout=600).returncode == 0


CHOICE_OF_DEVICES = """
import jax, numpy as np, ctjax
from ctjax._compilation.devices import batch_devices
from ctjax._scans import rows, runner

rows.Rows.__call__ = lambda *_: dict(ok=True, message=str([d.id for d in batch_devices()]))
used = lambda **options: ctjax.scan(ctjax.models.high_t, dict(E=[0.04]), **options).message[0]
assert used() == used(device="cpu") == "[0, 1, 2]"
with jax.default_device(jax.devices()[2]):
    assert used() == "[2]"

# Several devices do not keep a long scan from the cores.
runner.count_cores, runner._MANY_POINTS, pools = lambda: 2, 1, []
runner._run_in_pool = lambda pool, work, _: pools.append(pool.close()) or work.blame(np.array([0]))
used()
assert len(pools) == 1
"""


def test_the_choice_of_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    assert (
        subprocess.run([sys.executable, "-c", CHOICE_OF_DEVICES], env=environment).returncode == 0
    )
