"""`Model(fields=...)`: the names appear wherever a field does, and change no number."""

import copy
import json
import pickle
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import ctjax
from ctjax._cli.main import main
from ctjax._compilation import executable

PLAIN = ctjax.models.singlet_high_t
PAIR = {"false_vacuum": [0, 124], "true_vacuum": [223, 0], "T_guess": 56.0}


def with_names(model, fields=("h", "s")):
    options = {"params": model.params, "vacua": model.vacua, "light_dof": model.light_dof}
    return ctjax.Model(model.potential, **options, fields=fields)


NAMED = with_names(PLAIN)


def unnamed_points(text):
    return re.findall(r"phi\[\d\]|\([-\d.e+]+, [-\d.e+]+\)", text)


@pytest.fixture(scope="module")
def history():
    yield ctjax.find_transitions(NAMED)
    plt.close("all")


def test_every_table_has_the_names_and_the_same_numbers(history):
    plain = ctjax.find_transitions(PLAIN)
    views = lambda h, model: [
        h, h.phases[1], h.transitions[0], h.transitions[1], h.transitions[1].bounce,
        ctjax.find_phases(model), ctjax.find_nucleation(model, **PAIR),
    ]  # fmt: skip
    for ours, theirs in zip(views(history, NAMED), views(plain, PLAIN)):
        assert ours.fields == ("h", "s") and theirs.fields is None
        assert "(h=" in repr(ours) and not unnamed_points(repr(ours))
        stripped = re.sub(r"\b[hs]=", "", repr(ours)).replace("s turns", "phi[1] turns")
        assert stripped.split() == repr(theirs).split()
    assert "(h=246, s=0)" in history._repr_html_()
    assert "true_vacuum=(h=" in repr(history.critical_points[-1])
    assert repr(plain.critical_points[-1]).endswith(f"={plain.critical_points[-1].true_vacuum!r})")
    assert (history.pattern, plain.pattern) == (
        "(0,0) -> (0,s) => (h,0)",
        "(0,0) -> (0,v) => (v,0)",
    )
    assert "fields=['h', 's']" in repr(NAMED) and "fields" not in repr(PLAIN)


def test_names_compile_nothing(history, monkeypatch):
    def solve(model):
        transition = ctjax.find_transitions(model).transitions[-1]
        ctjax.find_percolation(model, None, transition)
        return transition.bounce.radius

    with ctjax.driver("stepped"):
        solve(PLAIN)
        monkeypatch.setattr(executable.Executable, "compile", lambda *_: pytest.fail("compiled"))
        assert solve(with_names(PLAIN, ["a", "b"])) == solve(PLAIN)


def test_names_pass_through_transformations_and_copies(history):
    transition = history.transitions[-1]
    for carried in (
        jax.jit(lambda t: t)(transition),
        jax.vmap(lambda _: transition)(jnp.zeros(2)),
        pickle.loads(pickle.dumps(transition)),
    ):
        assert carried.fields == carried.bounce.fields == ("h", "s")
    for model in (copy.copy(NAMED), copy.deepcopy(NAMED), pickle.loads(pickle.dumps(NAMED))):
        assert model.fields == ("h", "s")
    traced = jax.eval_shape(lambda x: ctjax.find_nucleation(NAMED, {"lam_hs": x}, **PAIR), 0.88)
    assert traced.fields == traced.bounce.fields == ("h", "s")


@pytest.mark.slow
def test_names_pass_through_a_gradient():
    def T_nuc(lam_hs, model):
        found = ctjax.find_transitions(model, {"lam_hs": lam_hs}).transitions[-1]
        return found.T_nuc, found

    slope, found = jax.grad(T_nuc, has_aux=True)(0.88, NAMED)
    assert "(h=" in repr(found) and slope == jax.grad(T_nuc, has_aux=True)(0.88, PLAIN)[0]


def test_a_trapped_vacuum_and_its_lifetime():
    params = {"lam_hs": 0.92}
    history = ctjax.find_transitions(NAMED, params)
    decay = ctjax.vacuum_lifetime(NAMED, params, history=history)
    for text in map(repr, (history, decay, decay.channels[0].bounce)):
        assert "(h=" in text and not unnamed_points(text)


def test_figures(history):
    t = history.transitions[-1]
    legend = lambda ax: [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend(ctjax.plot.profile(t.bounce)) == ["h", "s"]
    assert legend(ctjax.plot.phases(history))[:2] == ["phase 0, h", "phase 0, s"]
    draw = lambda fields: ctjax.plot.potential(
        NAMED.potential, t.bounce, (t.T_nuc, NAMED.params), fields
    )
    ax = draw(("s", "h"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("s", "h")
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), t.bounce.phi[:, 1])
    for fields, message in [
        (("h", "S"), "Unknown field 'S'. Did you mean 's'"),
        ((0, 2), "Unknown field 2.*h, s"),
        (("h", 0), "two different fields"),
    ]:
        with pytest.raises(ctjax.CtjaxError, match=message):
            draw(fields)


def test_errors_have_the_names():
    with pytest.raises(ctjax.CtjaxError, match=r"has 2 field\(s\): h, s"):
        ctjax.find_nucleation(NAMED, false_vacuum=[0], true_vacuum=[1], T_guess=1.0)
    broken = lambda phi, T, p: jnp.sqrt(-1 - phi @ phi)
    with pytest.raises(ctjax.CtjaxError, match=r"vacuum \(h=246, s=0\)"):
        ctjax.find_phases(ctjax.Model(broken, params={}, vacua=[[246, 0]], fields=["h", "s"]))


def test_json_and_a_stored_scan(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import ctjax\nm = ctjax.models.singlet_high_t\nmodel = ctjax.Model(m.potential, "
        "params=m.params, vacua=m.vacua, light_dof=106.75, fields=['h', 's'])"
    )
    assert main(["run", str(tmp_path / "mine.py"), "--json"]) == 0
    run = json.loads(capsys.readouterr().out)
    table = ctjax.scan(NAMED, {"lam_hs": [0.88]}, out=tmp_path / "scan")
    records = [run, run["final_phase"], *run["critical_points"], *run["transitions"]]
    for record in records + json.loads(table.transitions[0]):
        assert record["fields"] == ["h", "s"]
    assert table.pattern[0] == run["pattern"] == "(0,0) -> (0,s) => (h,0)"
    assert ctjax.scan(NAMED, {"lam_hs": [0.88]}, out=tmp_path / "scan").equals(table)
    with pytest.raises(ctjax.CtjaxError, match=r"model.fields is \['h', 's'\] there and None here"):
        ctjax.scan(PLAIN, {"lam_hs": [0.88]}, out=tmp_path / "scan")


@pytest.mark.parametrize("vacua", [[[246, 0]], lambda p: [[246, 0]]])
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (["h"], r"1 name\(s\), \['h'\], but the vacua have 2"),
        ([], "0 name"),
        ("hs", "list of names"),
        ({"h", "s"}, "in the order of `phi`"),
        (2, "list of names"),
        (["h", "h"], "'h' twice"),
        (["h", 1], "must be a name"),
        (["h", ""], "must be a name"),
    ],
)
def test_bad_names(vacua, fields, message):
    with pytest.raises(ctjax.CtjaxError, match=message):
        ctjax.Model(PLAIN.potential, params={}, vacua=vacua, fields=fields)
