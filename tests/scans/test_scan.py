"""Scans of real models, from end to end."""

import json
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

MODEL = ctjax.models.high_t
D, LAM, T0 = 0.2, 0.05, 80.0
T_NUC = 85.4557973
POINTS = {"id": ["007", "=1+1", "no value"], "E": [0.04, 0.03, np.nan]}
PAIR = {"false_vacuum": [0], "true_vacuum": [160], "T_guess": 85.5}


def T_crit(E):
    return T0 / np.sqrt(1 - np.asarray(E) ** 2 / (D * LAM))


def assert_same(table, other):
    pd.testing.assert_frame_equal(table, other, check_exact=True)


def run_script(folder, text, **environment):
    (folder / "script.py").write_text(text)
    command = [sys.executable, "script.py"]
    subprocess.run(command, cwd=folder, env=os.environ | environment, check=True, timeout=900)


def test_rows_hold_the_physics_and_the_folder_holds_the_rows(tmp_path):
    table = ctjax.scan(MODEL, POINTS, labels="id", out=tmp_path)
    assert table.id.tolist() == POINTS["id"]
    assert table.ok.tolist() == [True, True, False]
    assert table.status[2] == "bad_input" and "'E' is nan" in table.message[2]
    np.testing.assert_allclose(table.T_crit, T_crit(POINTS["E"]), rtol=1e-8)
    assert table.T_nuc[0] == pytest.approx(T_NUC, rel=1e-6)
    (transition,) = json.loads(table.transitions[0])
    assert (transition["order"], transition["T_nuc"]) == (1, table.T_nuc[0])
    assert_same(ctjax.load_scan(tmp_path), table)
    assert_same(ctjax.scan(MODEL, POINTS, labels="id", out=tmp_path), table)

    def doubled(phi, T, params):
        return 2 * MODEL.potential(phi, T, params)

    other = ctjax.Model(doubled, params=MODEL.params, vacua=MODEL.vacua)
    for model, options, difference in [
        (other, {}, "model.fingerprint"),
        (MODEL, {"params": {"D": 0.21}}, "model.params.D"),
        (MODEL, {"criterion": 130}, "settings.criterion"),
    ]:
        with pytest.raises(ctjax.CtjaxError, match=difference):
            ctjax.scan(model, POINTS, labels="id", out=tmp_path, **options)


def test_a_trapped_point_is_ok():
    table = ctjax.scan(ctjax.models.singlet_high_t, {"lam_hs": [0.88, 0.92]})
    assert table.ok.all() and table.trapped.tolist() == [False, True]
    np.testing.assert_allclose(table.T_nuc, [56.1879248, np.nan], rtol=1e-6)
    assert table.least_action_over_T[1] > 140


@pytest.mark.parametrize("pair", [None, PAIR], ids=["history", "pair"])
def test_gradient_and_signal_columns(pair):
    E, step = 0.04, 1e-5
    points = {"E": [E, E - step, E + step]}
    table = ctjax.scan(MODEL, points, gradients=True, signal={"v_wall": 0.9}, pair=pair)
    assert table["dT_crit/dE"][0] == pytest.approx(T_crit(E) ** 3 * E / (D * LAM * T0**2), rel=1e-6)
    for name in ("T_nuc", "alpha", "beta_over_H"):
        difference = (table[name][2] - table[name][1]) / (2 * step)
        assert table[f"d{name}/dE"][0] == pytest.approx(difference, rel=1e-3)
    (transition,) = ctjax.find_transitions(MODEL).transitions
    event = ctjax.find_percolation(MODEL, MODEL.params, transition, v_wall=0.9)
    snr = ctjax.gw.snr(ctjax.gw.spectrum(event), "LISA", years=4)
    assert table.signal_status[0] == "ok"
    np.testing.assert_allclose([table.T_perc[0], table.snr[0]], [event.T_perc, snr], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"E": 0.1}}, "both scanned and given a fixed value"),
        ({"criterion": "rates"}, "Did you mean 'rate'"),
        ({"signal": {"detector": "LISSA"}}, "Did you mean 'LISA'"),
        ({"signal": {"v_wall": 2}}, "v_wall"),
        ({"pair": PAIR | {"true_vacuum": [1, 2]}}, "the model has 1"),
        ({"device": "cuda"}, "Unknown device 'cuda'"),
        ({"device": "gpu", "workers": 2}, "leave out `workers`"),
        ({"workers": 0}, "at least 1"),
        ({"client": "a cluster"}, "dask.distributed.Client"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, options, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        ctjax.scan(MODEL, {"E": [0.04]}, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("points.csv").write_text("id;E\n007;0,04\n", encoding="utf-16")
    assert main("scan high_t --points points.csv --label id --out out --csv t.csv".split()) == 0
    assert "1 with a first-order transition" in capsys.readouterr().out
    table = pd.read_csv("t.csv", dtype={"id": str})
    assert table.id[0] == "007" and table.T_nuc[0] == pytest.approx(T_NUC, rel=1e-6)


def test_the_command_line_on_a_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    points, out = tmp_path / "points.csv", tmp_path / "out"
    points.write_text("E\n0.04\n")
    scan = ["scan", "high_t", "--points", str(points), "--out", str(out)]
    with distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster:
        assert main([*scan, "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.scheduler.n_tasks == 1
    assert ctjax.load_scan(out).T_nuc[0] == pytest.approx(T_NUC, rel=1e-6)


def test_a_version_1_folder_still_loads():
    table = ctjax.load_scan(Path(__file__).parents[1] / "data" / "scan_v1")
    assert table.id.tolist() == POINTS["id"]
    assert table.status.tolist() == ["ok", "ok", "bad_input"]
    np.testing.assert_allclose(table.T_crit, T_crit(POINTS["E"]), rtol=1e-8)


def test_a_version_2_folder_opens_whole_and_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / "scan_v2", tmp_path, dirs_exist_ok=True)
    stored = ctjax.load_scan(tmp_path)
    assert stored.generation.tolist() == [0, 0, 1, 2, 3, 4] and stored.on_edge.sum() == 2
    shutil.rmtree(tmp_path / "generations" / "003" / "parts")
    shutil.rmtree(tmp_path / "generations" / "004")
    points = {"id": ["low", "high"], "E": [0.03, 0.04]}
    edge = {"column": "T_crit", "level": 85.0, "tolerance": 0.01}
    with pytest.warns(UserWarning, match="has changed since"):
        table = ctjax.scan(MODEL, points, labels="id", refine=edge, out=tmp_path)
    assert_same(table[:4], stored[:4])
    columns = stored.columns.drop(["transitions", "message"])
    pd.testing.assert_frame_equal(table[columns], stored[columns], rtol=1e-4)


def test_refinement_keeps_labels_that_have_the_names_of_its_columns(tmp_path):
    labels = {"generation": ["first", "third"], "on_edge": ["a", "b"], "input_E": ["x", "y"]}
    points, edge = labels | {"E": [0.03, 0.04]}, {"column": "T_crit", "level": 85.0}
    table = ctjax.scan(MODEL, points, labels=labels, refine=edge, out=tmp_path)
    assert table.loc[1, ["input_generation", "input_on_edge", "input_E"]].tolist() == [
        "third",
        "b",
        "y",
    ]
    assert table.generation[2] == 1 and table.on_edge.sum() == 2
    assert_same(ctjax.load_scan(tmp_path), table)


def test_an_edit_of_a_numpy_model_is_noticed_where_only_some_points_feel_it(tmp_path):
    def scan(divisor):
        def V(phi, T, p):
            h = phi[0]
            return (
                D * (T**2 - T0**2) * h**2 - 0.04 * T * h**3 + h**4 / 80 + p["c6"] * h**6 / divisor
            )

        model = ctjax.Model(ctjax.from_numpy(V), params={"c6": 0.0}, vacua=[[226]], light_dof=100)
        return ctjax.scan(model, {"c6": [0, 1e-7, 0, 0, 0]}, out=tmp_path)

    assert_same(scan(8), scan(8))
    with pytest.raises(ctjax.CtjaxError, match="differs in its model"):
        scan(2)


def test_a_pair_is_found_far_from_its_guess():
    points = {"T0": [80.0, 800.0], "E": [0.04, 0.02]}
    table = ctjax.scan(MODEL, points, pair=PAIR)
    assert table.ok.all()
    np.testing.assert_allclose(table.T_crit, T_crit(table.E) * table.T0 / T0, rtol=1e-8)
    np.testing.assert_allclose(table.T_nuc, ctjax.scan(MODEL, points).T_nuc, rtol=1e-6)


def test_a_scan_resumes_after_an_upgrade_but_not_with_another_model(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / "scan_v1", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "manifest.json"
    manifest = json.loads(path.read_text())
    manifest["software"]["jax"], manifest["model"]["fingerprint"] = "0.1", "traced otherwise"
    path.write_text(json.dumps(manifest))
    shutil.rmtree(tmp_path / "parts")

    def nudged(phi, T, params):
        return MODEL.potential(phi, T, params | {"E": 1.000001 * params["E"]})

    kept = {"params": MODEL.params, "vacua": MODEL.vacua}
    for other in (
        ctjax.Model(nudged, **kept, light_dof=MODEL.light_dof),
        ctjax.Model(MODEL.potential, **kept, light_dof=10),
    ):
        with pytest.raises(ctjax.CtjaxError, match="differs in its model"):
            ctjax.scan(other, POINTS, labels="id", out=tmp_path)
    with pytest.warns(UserWarning, match="has changed since"):
        table = ctjax.scan(MODEL, POINTS, labels="id", out=tmp_path)
    assert table.T_nuc[0] == pytest.approx(T_NUC, rel=1e-6)


OWN_MODEL = """
import numpy as np
from distributed import Client, LocalCluster
import ctjax

D, LAM, T0 = 0.2, 0.05, 80.0

def V(phi, T, p):
    return D * (T**2 - T0**2) * phi[0] ** 2 - p["E"] * T * phi[0] ** 3 + LAM / 4 * phi[0] ** 4

if __name__ == "__main__":
    model = ctjax.Model(V, params={"E": 0.04}, vacua=[[226.0]], light_dof=100.0)
    points = {"E": np.linspace(0.03, 0.04, 3)}
    ctjax.scan(model, points, out="serial", workers=1)
    ctjax.scan(model, points, out="workers", workers=2)
    options = dict(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        ctjax.scan(model, points, out="dask", client=client)
"""


def test_a_model_from_a_script_gives_one_table_wherever_it_runs(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "cache").mkdir()
    run_script(tmp_path, OWN_MODEL, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "cache"))
    table = ctjax.load_scan(tmp_path / "serial")
    np.testing.assert_allclose(table.T_crit, T_crit(table.E), rtol=1e-8)
    assert_same(ctjax.load_scan(tmp_path / "workers"), table)
    assert_same(ctjax.load_scan(tmp_path / "dask"), table)


TWO_DEVICES = f"""
import jax, numpy as np, ctjax
assert jax.local_device_count() == 2
E = np.linspace(0.04, 0.02, 70)
E[5] = np.nan
ctjax.scan(ctjax.models.high_t, dict(E=E), pair={PAIR}, out="out", workers=1)
"""


@pytest.mark.slow
def test_batches_on_several_devices_agree_with_whole_histories(tmp_path):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    run_script(tmp_path, TWO_DEVICES, XLA_FLAGS=flags)
    table = ctjax.load_scan(tmp_path / "out")
    assert table.index[~table.ok].tolist() == [5]
    np.testing.assert_allclose(table.T_crit, T_crit(table.E), rtol=1e-8)
    sample = table.loc[[0, 63, 69]]
    np.testing.assert_allclose(sample.T_nuc, ctjax.scan(MODEL, sample[["E"]]).T_nuc, rtol=1e-6)
