"""The walk from the default couplings, on a solver that needs a guess within one degree."""

from types import SimpleNamespace

import pytest

from ctjax._scans.one_pair import reach


def short_sighted(point, guess):
    """T_nuc = x. Points above 18 are trapped, and those below 8 never converge."""
    x = point["x"]
    is_near = abs(x - guess["T_guess"]) < 1 and x > 8
    name = ("no_nucleation" if x > 18 else "ok") if is_near else "not_converged"
    vacua = {"false_vacuum": [0.0], "true_vacuum": [1.0]}
    return SimpleNamespace(T_nuc=x, ok=name == "ok", status=SimpleNamespace(name=name), **vacua)


@pytest.mark.parametrize(
    ("x", "status"), [(10.5, "ok"), (17.0, "ok"), (18.5, "no_nucleation"), (5.0, "not_converged")]
)
def test_a_distant_point_is_reached_in_steps(x, status):
    guess = {"false_vacuum": [0.0], "true_vacuum": [1.0], "T_guess": 10.0}
    found, _ = reach(short_sighted, {"x": 10.0}, {"x": x}, guess)
    assert (found.T_nuc, found.status.name) == (x, status)
