"""The `ctjax` command, as its users call it."""

import io
import json
import os
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

from ctjax._cli.main import main

MODEL = """
import jax.numpy as jnp
import numpy as np
import ctjax

print("a model may print")

def V(phi, T, p):
    h = phi[0]
    return {body}

model = ctjax.Model(V, params=dict(E=0.04), vacua={vacua}, light_dof=106.75)
"""
HIGH_T = "0.2 * (T**2 - {T0}**2) * h**2 - p['E'] * T * h**3 + 0.0125 * h**4"


def write(folder, body, vacua="[[226]]"):
    (folder / "mine.py").write_text(MODEL.format(body=body, vacua=vacua))
    return str(folder / "mine.py")


def test_the_papers_model_as_json(capsys):
    assert main(["run", "two_scalar", "--json"]) == 0
    out, progress = capsys.readouterr()
    found = [[t[k] for k in ("order", "T_crit", "T_nuc")] for t in json.loads(out)["transitions"]]
    assert found[0] == pytest.approx([1, 223.09716, 223.06434], rel=1e-6) and len(found) == 2
    assert found[1] == pytest.approx([1, 109.40841, 84.24282], rel=1e-6)
    assert "Solving bounces" in progress


def test_tables_sensitivities_and_figures(tmp_path, capsys):
    arguments = ["run", "high_t", "--set", "T0=160", "--sensitivities", "--plot", str(tmp_path)]
    assert main(arguments) == 0
    out = capsys.readouterr().out
    assert all(
        text in out for text in ("170.91159", "T_reheat", "LISA SNR", "detonation", "d ln X")
    )
    kinds = {path.stem.removesuffix("_0_to_1") for path in tmp_path.glob("*.png")}
    assert kinds == set(
        "flow phases action profile potential false_fraction spectrum sensitivities".split()
    )
    assert not plt.get_fignums()


def test_a_trapped_model_is_an_answer(capsys):
    assert main(["run", "singlet_high_t", "--set", "lam_hs=0.92", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["trapped"] and result["stalled"][0]["percolation"]["status"] == "no_percolation"


def test_the_cache_follows_an_edited_model(tmp_path):
    def T_nuc(body):
        command = [sys.executable, "-m", "ctjax", "run", write(tmp_path, body), "--json"]
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        assert b"SIGILL" not in done.stderr  # XLA's false alarm on loading a cached program
        return json.loads(done.stdout)["transitions"][0]["T_nuc"]

    assert T_nuc(HIGH_T.format(T0=80)) == pytest.approx(85.4557973, rel=1e-7)
    stored = sorted((tmp_path / "ctjax").iterdir())
    stored[0].write_bytes(b"damaged")
    assert T_nuc(HIGH_T.format(T0=40)) == pytest.approx(85.4557973 / 2, rel=1e-7)
    assert stored == sorted((tmp_path / "ctjax").iterdir())
    rewritten = HIGH_T.format(T0=80).replace("h**3", "h**2 * jnp.abs(h) * jnp.tanh(T)")
    assert T_nuc(rewritten.replace("0.2 *", "0.1 * (1 + jnp.tanh(T)) *")) == pytest.approx(
        85.4557973
    )
    assert len(list((tmp_path / "ctjax").iterdir())) > len(stored)


def test_a_closed_pipe_ends_quietly():
    command = [sys.executable, "-m", "ctjax", "run", "high_t"]
    child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    child.stdout.close()
    assert b"rror" not in child.stderr.read() and child.wait() == 0


def test_models_are_listed(capsys):
    assert main(["models"]) == 0
    assert "yA2=0.1" in capsys.readouterr().out


@pytest.mark.parametrize("code_page", ["ascii", "cp1252", "cp932"])
def test_any_code_page_will_do(tmp_path, monkeypatch, code_page):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=code_page)
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["models"]) == 0
    assert main(["scan", "high_t", "--range", "E=0.04:0.04:1", "--out", str(tmp_path / "λ₃")]) == 0
    text = stream.buffer.getvalue().decode(code_page)
    assert "b_minus_l" in text and "\\u" not in text
    assert text.strip().endswith("λ3." if code_page == "cp932" else "lambda3.")


def refusal(capsys, *arguments):
    assert main(["run", *arguments]) == 1
    out, error = capsys.readouterr()
    assert out == "" and "Traceback" not in error and error.count("ctjax: error") == 1
    return error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["two_scaler"], "Did you mean 'two_scalar'"),
        (["high_t", "--set", "lamb=1"], "Did you mean 'lam'"),
        (["high_t", "--set", "lam"], "NAME=NUMBER"),
        (["high_t", "--set", "lam=nan"], "finite"),
        (["high_t", "--v-wall", "2"], "(0, 1]"),
        (["nowhere.py"], "does not exist"),
    ],
)
def test_mistaken_arguments(capsys, arguments, message):
    assert message in refusal(capsys, *arguments)


@pytest.mark.parametrize(
    ("body", "vacua", "message"),
    [
        ("phi**2", "[[1]]", "real scalar"),
        ("jnp.log(-1 - h**2)", "[[1]]", "NaN"),
        ("np.exp(h)", "[[1]]", "jnp.log(x)"),
        ("h if T > 1 else -h", "[[1]]", "jnp.where"),
        ("h * phi[1]", "[[1]]", "length 1"),
        ("h * p['F']", "[[1]]", "KeyError"),
        ("h", "[[1], [1, 2]]", "line 12"),
        ("h +", "[[1]]", "SyntaxError"),
    ],
)
def test_mistaken_models(tmp_path, capsys, body, vacua, message):
    assert message in refusal(capsys, write(tmp_path, body, vacua))


def test_a_file_without_a_model(tmp_path, capsys):
    (tmp_path / "empty.py").write_text("x = 1\n")
    assert "defines no `model`" in refusal(capsys, str(tmp_path / "empty.py"))
