"""A scan's folder notices an edit of a NumPy model or a class."""

import ctypes

import numpy as np
import pytest

import ctjax

CLASS = """
import numpy as np
from ctjax.cosmotransitions import generic_potential

CUT = 8.0

def sextic(h, c6):
    return c6 * h**6 / CUT

class Cubic(generic_potential.generic_potential):
    def init(self, c6=0.0):
        self.Ndim, self.Tmax, self.c6 = 1, 200.0, c6 * 1.0

    def extra(self, h):
        return sextic(h, self.c6) if self.c6 < 1 else h

    def Vtot(self, X, T, include_radiation=True):
        h = np.asanyarray(X)[..., 0]
        return 0.2 * (T**2 - 80**2) * h**2 - 0.04 * T * h**3 + h**4 / 80 + self.extra(h)

    def approxZeroTMin(self):
        return [np.array([226.0])]

    def plot(self):
        return "red"
"""


def code_of(source):
    names = {"__name__": "model"}
    exec(source, names)
    return ctjax.from_cosmotransitions(names["Cubic"]).potential.source_code()


@pytest.mark.parametrize(
    ("old", "new", "is_noticed"),
    [
        ("h**6", "h**8", True),
        ("CUT = 8.0", "CUT = 2.0", True),
        ("c6 * 1.0", "c6 * 2.0", True),
        ("else h", "else -h", True),
        ("red", "blue", False),
        ("def sextic(h, c6):", '# A comment.\n\ndef sextic(h, c6):\n    "A docstring."', False),
    ],
)
def test_edits_of_terms_that_vanish_at_the_default_couplings(old, new, is_noticed):
    assert (code_of(CLASS) != code_of(CLASS.replace(old, new))) == is_noticed


def test_new_data_and_an_edit_that_no_probe_meets(tmp_path):
    data = {"cut": 8.0}

    def V(phi, T, p):
        h = ctypes.c_double(phi[0]).value
        return (T**2 - 80**2) * h**2 + h**4 / 80 + p["c6"] * h**6 / data["cut"]

    def run(V=V):
        model = ctjax.Model(ctjax.from_numpy(V), params={"c6": 0.0}, vacua=[[500]], light_dof=100)
        return ctjax.scan(model, {"c6": [1e-8]}, out=tmp_path)

    np.testing.assert_array_equal(run().T_crit, run().T_crit)
    with pytest.raises(ctjax.CtjaxError, match="differs in its model"):
        run(lambda phi, T, p: V(phi, T, p) + 1e3 * (abs(T - 80) < 1e-3))
    data["cut"] = 2.0
    with pytest.raises(ctjax.CtjaxError, match="differs in its model"):
        run()
