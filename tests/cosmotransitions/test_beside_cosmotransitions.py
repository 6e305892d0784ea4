"""The same scripts on CosmoTransitions 2.0.7 and on ctjax: keys, shapes, numbers, exceptions."""

import importlib
import warnings

import cosmoTransitions
import numpy as np
import pytest
from scripts import SCRIPTS, cubic, level, tunnel

import ctjax.cosmotransitions

for module in ctjax.cosmotransitions.__all__:
    importlib.import_module(f"cosmoTransitions.{module}")

PACKAGES = (ctjax.cosmotransitions, cosmoTransitions)


def assert_alike(ours, theirs, rtol, atol, where="result"):
    if isinstance(theirs, dict):
        assert set(ours) == set(theirs), where
        for key in theirs:
            own = (1e-3, 0.0) if key in ("Tnuc", "Tcrit") and rtol > 1e-3 else (rtol, atol)
            assert_alike(ours[key], theirs[key], *own, f"{where}[{key!r}]")
    elif isinstance(theirs, list | tuple):
        assert isinstance(ours, list) == isinstance(theirs, list), where
        assert len(ours) == len(theirs), where
        for index, pair in enumerate(zip(ours, theirs)):
            assert_alike(*pair, rtol, atol, f"{where}[{index}]")
    elif theirs is None or isinstance(theirs, int | str | set):
        assert ours == theirs, where
    else:
        assert np.shape(ours) == np.shape(theirs), where
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=atol, err_msg=where)


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_gets_the_same_answer(name):
    run, rtol, atol, raises = SCRIPTS[name]
    results = []
    for ct in PACKAGES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if raises is None:
                results.append(run(ct))
                continue
            kind = getattr(ct.tunneling1D, raises) if isinstance(raises, str) else raises
            with pytest.raises(kind) as caught:
                run(ct)
            results.append(caught.value.args[1:])
    assert_alike(*results, rtol, atol)


def test_cosmotransitions_converges_to_our_nucleation_temperature():
    tight = {"tunneling_findProfile_params": {"xtol": 1e-9, "phitol": 1e-9, "npoints": 2000}}
    options = {"nuclCriterion": level(100), "Ttol": 1e-6, "fullTunneling_params": tight}
    ours, theirs = (tunnel(ct, cubic(ct), 200.0, **options)["Tnuc"] for ct in PACKAGES)
    assert ours == pytest.approx(theirs, rel=2e-6)
