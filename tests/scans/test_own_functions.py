"""A scan's `keep` and `columns`."""

import json
import os
import subprocess
import sys
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ctjax
from ctjax._cli.main import main
from ctjax._scans import rows, store

MODEL = ctjax.models.high_t
PAIR = {"false_vacuum": [0], "true_vacuum": [160], "T_guess": 85.5}


def vev(history, p):
    return history.transitions[-1].true_vacuum[0]


def vev_at(T, E, D=0.2, lam=0.05, T0=80.0):
    return (3 * E * T + np.sqrt(9 * (E * T) ** 2 - 8 * lam * D * (T**2 - T0**2))) / (2 * lam)


@pytest.mark.parametrize("pair", [None, PAIR], ids=["history", "pair"])
def test_a_cut_and_a_column_change_nothing_else(pair, tmp_path):
    points = {"E": [0.03, 0.035, 0.04]}
    own = {"keep": lambda p: p["E"] > 0.033, "columns": {"vev": vev, "D2": lambda h, p: 2 * p["D"]}}
    table = ctjax.scan(MODEL, points, pair=pair, out=tmp_path / "out", **own)
    assert table.status.tolist() == ["excluded", "ok", "ok"] and not table.ok[0]
    assert table.loc[0, ["T_nuc", "vev", "D2"]].isna().all() and (table.D2[1:] == 0.4).all()
    np.testing.assert_allclose(table.vev, vev_at(table.T_nuc, table.E), rtol=1e-8)
    plain = ctjax.scan(MODEL, points, pair=pair)
    pd.testing.assert_frame_equal(table.drop(columns=["vev", "D2"])[1:], plain[1:])
    assert ctjax.scan(MODEL, points, pair=pair, out=tmp_path / "out", **own).equals(table)
    assert json.loads((tmp_path / "out" / "manifest.json").read_text())["format_version"] == 1
    ctjax.export_csv(tmp_path / "out", tmp_path / "table.csv")
    exported = pd.read_csv(tmp_path / "table.csv")
    assert (
        np.allclose(exported.vev[1:], table.vev[1:], rtol=1e-14)
        and exported.status[0] == "excluded"
    )


def test_excluded_points_are_not_solved_nor_retried(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "find_transitions", lambda *_, **__: pytest.fail("It was solved."))
    asked = []

    def keep(p):
        asked.append(p["E"])
        return False

    points = ctjax.grid({"E": np.linspace(0.02, 0.04, 5), "lam": np.linspace(0.04, 0.06, 4)})
    options = {"keep": keep, "columns": {"vev": vev}, "signal": True, "gradients": True}
    table = ctjax.scan(MODEL, points, out=tmp_path, **options)
    assert (table.status == "excluded").all() and table.vev.dtype == float
    assert ctjax.scan(MODEL, points, out=tmp_path, retry=True, **options).equals(table)
    assert len(asked) == 20
    ctjax.scan(MODEL, points, out=tmp_path, retry="excluded", **options)
    assert len(asked) == 40
    assert not ctjax.scan(MODEL, points, refine="nucleation", **options).on_edge.any()


@pytest.mark.parametrize(
    ("keep", "status", "message"),
    [
        (lambda p: jnp.asarray(False), "excluded", "rejects"),
        (lambda p: (p["E"] > 0) * (p["E"] > 1), "excluded", "rejects"),
        (lambda p: None, "bad_input", "True or False, not None"),
        (lambda p: -0.3, "bad_input", "not -0.3"),
        (lambda p: "no", "bad_input", "not 'no'"),
        (lambda p: np.ones(2, bool), "bad_input", "an array of shape (2,)"),
        (lambda p: MODEL, "bad_input", "not a Model"),
        (lambda p: p["e"] > 0, "error", "`keep` failed: KeyError: 'e'"),
    ],
)
def test_what_a_cut_may_return(keep, status, message):
    (row,) = ctjax.scan(MODEL, {"E": [0.04]}, keep=keep).itertuples()
    assert (row.ok, row.status) == (False, status) and message in row.message


def test_what_a_column_may_return():
    good = {"int": 3, "flag": np.True_, "jax": jnp.ones(1), "ratio": Fraction(1, 2), "none": None}
    bad = {"text": "1.5", "array": np.ones(2), "complex": 1j, "pair": (1, 2)}
    columns = {name: lambda h, p, x=x: x for name, x in (good | bad).items()}
    columns["pops"] = lambda h, p: h.transitions.pop().order + p.pop("E")
    row = ctjax.scan(MODEL, {"E": [0.04]}, columns=columns | {"vev": vev}).iloc[0]
    np.testing.assert_array_equal(row[list(good)].astype(float), [3, 1, 1, 0.5, np.nan])
    assert row.ok and row[list(bad)].isna().all() and row.pops == 1.04 and row.vev > 0
    assert [name for name in columns if f"The column {name!r} failed" in row.message] == list(bad)


def test_a_column_fails_in_its_row_alone():
    columns = {"vev": vev, "steps": lambda history, p: len(history.transitions)}
    pole = {"pole": lambda history, p: 1 / (p["E"] - 0.03)}
    table = ctjax.scan(MODEL, {"E": [0.04, 0.03, np.nan]}, columns=columns | pole)
    assert table.pole.isna().tolist() == [False, True, True] and (table.vev[:2] > 0).all()
    assert table.ok[1] and "The column 'pole' failed: ZeroDivisionError" in table.message[1]
    assert table.message[0] == "" and "column" not in table.message[2]
    flat = ctjax.Model(
        lambda phi, T, p: (p["m"] + T**2) * phi[0] ** 2 + phi[0] ** 4,
        params={"m": 1.0},
        vacua=[[1.0]],
    )
    (row,) = ctjax.scan(flat, {"m": [1.0]}, columns=columns).itertuples()
    assert row.ok and row.steps == 0 and np.isnan(row.vev) and "has no transition" in row.message
    pattern = {"n": lambda history, p: len(history.pattern)}
    assert (
        "no whole history"
        in ctjax.scan(MODEL, {"E": [0.04]}, pair=PAIR, columns=pattern).message[0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"T_nuc": vev}}, "'T_nuc' has the name of a result"),
        ({"columns": {"message": vev}}, "name of a result"),
        ({"columns": {"row": vev}}, "name of a result"),
        ({"columns": {"snr": vev}, "signal": True}, "name of a result"),
        ({"columns": {"on_edge": vev}, "refine": "nucleation"}, "name of a result"),
        ({"columns": {"dT_nuc/dE": vev}, "refine": "nucleation"}, "name of a result"),
        ({"columns": {"E": vev}}, "a column of the points"),
        ({"columns": [vev]}, "a dict of functions"),
        ({"columns": {1: vev}}, "name that is text"),
        ({"columns": {"a": 1.0}}, r"function of \(history, params\), not 1.0"),
        ({"columns": {"a": lambda history: 1}}, r"but it takes \(history\)"),
        ({"keep": True}, r"function of \(params\), not True"),
        ({"keep": vev}, r"but it takes \(history, p\)"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(ctjax.CtjaxError, match=message):
        ctjax.scan(MODEL, {"E": [0.03, 0.04]}, out=tmp_path, **options)
    assert not os.listdir(tmp_path)


def test_an_edge_of_an_own_column_is_followed_beside_a_cut(tmp_path):
    options = {
        "keep": lambda p: p["E"] > 0.025,
        "columns": {"ratio": lambda h, p: vev(h, p) / h.transitions[-1].T_nuc},
        "refine": {"column": "ratio", "level": 1.5, "tolerance": 0.01},
        "out": tmp_path,
    }
    with ctjax.driver("stepped"):
        table = ctjax.scan(MODEL, {"E": [0.02, 0.03, 0.04]}, **options)
    low, high = table[table.on_edge].sort_values("E").itertuples()
    assert low.ratio < 1.5 < high.ratio and high.E - low.E <= 2e-4
    assert ctjax.scan(MODEL, {"E": [0.02, 0.03, 0.04]}, **options).equals(table)


def test_a_folder_refuses_other_functions(tmp_path, monkeypatch):
    limits = {"least": 1.0}
    own = {"keep": lambda p: p["E"] > limits["least"], "columns": {"vev": vev}}
    run = lambda **changes: ctjax.scan(MODEL, {"E": [0.04]}, out=tmp_path, **own | changes)
    run()
    for changes, message in [
        ({"keep": None}, "settings.keep"),
        ({"columns": {"v": vev}}, "settings.columns"),
        ({"columns": {"vev": lambda h, p: 1.0}}, "differs in the column 'vev'"),
    ]:
        with pytest.raises(ctjax.CtjaxError, match=message):
            run(**changes)
    limits["least"] = 2.0
    with pytest.raises(ctjax.CtjaxError, match="differs in `keep`"):
        run()
    monkeypatch.setattr(store, "software", lambda: {"jax": "later"})
    with pytest.raises(ctjax.CtjaxError, match="differs in `keep`"):
        run()
    monkeypatch.undo()
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["functions"]["python"] = "cpython-310"
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.warns(match="an edit of `keep` or the column 'vev' cannot be ruled out"):
        run()


CUTS = """
LEAST = 0.0
def keep(p):
    return p["E"] > LEAST
"""
SCRIPT = """
import dataclasses, enum, typing
import jax, numpy as np
from distributed import Client, LocalCluster
import ctjax, cuts

class Unit(enum.Enum):
    GeV = 1.0

class Range(typing.NamedTuple):
    low: float = 0.0

@dataclasses.dataclass(frozen=True, slots=True)
class Percolation:
    limits: Range = Range()

    def __call__(self, history, p):
        event = ctjax.find_percolation(model, p, history.transitions[-1])
        return twice(event.T_perc) / 2 / Unit.GeV.value + sum(p[x] * self.limits.low for x in p)

twice, model, p = jax.jit(lambda x: 2 * x), ctjax.models.high_t, object()

if __name__ == "__main__":
    cuts.LEAST = 0.025  # A worker that imported the module would not see this.
    points = {"E": np.linspace(0.02, 0.04, 20)}
    own = dict(keep=cuts.keep, columns={"own": Percolation()}, signal=True)
    ctjax.scan(model, points, out="serial", workers=1, **own)
    ctjax.scan(model, points, out="workers", workers=2, **own)
    options = dict(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        ctjax.scan(model, points, out="dask", client=client, **own)
"""


@pytest.mark.slow
def test_batches_workers_and_dask_give_one_table_and_a_new_process_resumes(tmp_path):
    pytest.importorskip("distributed")
    (tmp_path / "cuts.py").write_text(CUTS)
    (tmp_path / "script.py").write_text(SCRIPT)
    for _ in range(2):
        subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=1500)
    table = ctjax.load_scan(tmp_path / "serial")
    assert (table.status == np.where(table.E > 0.025, "ok", "excluded")).all()
    np.testing.assert_allclose(table.own, table.T_perc, rtol=1e-10)
    for other in ("workers", "dask"):
        pd.testing.assert_frame_equal(ctjax.load_scan(tmp_path / other), table, check_exact=True)


LAGRANGIAN = """
import ctjax
potential = lambda f, p: p["lam"] * ((abs(f["H"]) ** 2).sum() - 247.0**2 / 2) ** 2
theory = ctjax.models.standard_model.extended(potential=potential, replace="potential")
background = theory.along(lambda phi: {"H": [0, phi[0] / 2**0.5]})
V = ctjax.one_loop_potential(*background, renorm_scale=173.0, daisy="parwani")
model = ctjax.Model(V, params={"lam": 0.13}, vacua=[[247.0]])
"""


def test_the_cuts_of_the_command_line(tmp_path, capsys):
    """λ|H|⁴ is bounded for λ > 0, and unitary up to |λ| = 4π/3."""
    (tmp_path / "mine.py").write_text(LAGRANGIAN)
    out = ["--out", str(tmp_path / "out")]
    command = ["scan", str(tmp_path / "mine.py"), "--range", "lam=-1:4.2:2", *out, "--keep"]
    for cuts in (["bounded", "unitary"], ["unitary", "bounded"]):
        assert main(command + cuts) == 0
        assert "2 excluded, 0 failed" in capsys.readouterr().out
    first, second = ctjax.load_scan(tmp_path / "out").message
    assert "unbounded below" in first and "unitarity" not in first
    assert second == f"A partial wave of {3 * 4.2 / (8 * np.pi):.4g} violates unitarity."
    assert main([*command, "bounded"]) == 1 and "differs in `keep`" in capsys.readouterr().err
    assert main(["scan", "high_t", "--range", "E=0:1:2", *out, "--keep", "bounded"]) == 1
    assert "ctjax.Lagrangian" in capsys.readouterr().err


def test_the_sphaleron_on_the_command_line(tmp_path, capsys):
    command = ["scan", "high_t", "--range", "E=0.03:0.04:2", "--out", str(tmp_path), "--sphaleron"]
    for options, message in [
        ([], "needs --doublets"),
        (["--doublets", "h", "--g", "0.65"], "Unknown field 'h'"),
        (["--doublets", "0", "--g", "g2"], "Unknown parameter 'g2'"),
    ]:
        assert main(command + options) == 1 and message in capsys.readouterr().err
    assert main([*command[:-1], "--g", "1"]) == 1 and "--sphaleron" in capsys.readouterr().err
    for _ in range(2):
        assert main([*command, "--doublets", "0", "--g", "0.65"]) == 0
    table = ctjax.load_scan(tmp_path)
    np.testing.assert_allclose(
        table.v_over_T * table.T_nuc, vev_at(table.T_nuc, table.E), rtol=1e-8
    )
    for row in table.itertuples():
        alone = ctjax.sphaleron(MODEL, {"E": row.E}, [150], T=row.T_nuc, doublets=[0], g=0.65)
        assert row.E_sph_over_T == pytest.approx(alone.energy / row.T_nuc, rel=1e-6)
    assert main([*command, "--doublets", "0", "--g", "0.6"]) == 1
    assert "differs in the column 'v_over_T'" in capsys.readouterr().err
