"""Every public name and argument of CosmoTransitions 2.0.7 is decided in the manual."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

import ctjax

PAGE = (Path(__file__).parents[2] / "docs" / "cosmotransitions.md").read_text()
TABLE = PAGE[PAGE.index("| Where | Honoured") :].split("\n\n")[0].splitlines()[2:]
ROWS = [(line.split("|")[1], line.split("|", 2)[2]) for line in TABLE]
NOT_OFFERED = set(re.findall(r"`(\w+)`", dict(ROWS)[" Not offered "]))
# Methods that cannot be called, and so have no arguments to decide.
REFUSED_METHODS = {"equationOfMotion", "exactSolution", "initialConditions", "dV_from_absMin"}
REFUSED_METHODS |= {"integrateProfile", "integrateAndSaveProfile"}


def public_names():
    """(module, name, theirs) for each function and class that CosmoTransitions defines."""
    for module in ctjax.cosmotransitions.__all__:
        theirs = importlib.import_module(f"cosmoTransitions.{module}")
        for name, item in vars(theirs).items():
            if getattr(item, "__module__", None) == theirs.__name__ and not name.startswith("_"):
                yield module, name, item


def pairs(name, ours, theirs):
    """(its row in the manual, ours, theirs) for a function or each method of a class."""
    if not isinstance(theirs, type):
        yield name, ours, theirs
        return
    for method, function in vars(theirs).items():
        if inspect.isfunction(function) and (
            method[0] != "_" or method in ("__init__", "__call__")
        ):
            own = getattr(ours, method)
            if method not in REFUSED_METHODS:
                yield (name if method[0] == "_" else method), own, function


def decisions(*names):
    """The cells of the first row that is about one of these names."""
    for name in names:
        for where, cells in reversed(ROWS):
            if f"`{name}`" in where and "Attributes" not in where:
                return cells
    raise AssertionError(f"The manual's table has no row for {names[0]}.")


@pytest.mark.parametrize(
    ("module", "name", "theirs"), [pytest.param(*entry, id=entry[1]) for entry in public_names()]
)
def test_a_public_name(module, name, theirs):
    ours = getattr(getattr(ctjax.cosmotransitions, module), name)
    if name in NOT_OFFERED:
        with pytest.raises(NotImplementedError, match=name):
            ours()
        return
    for row, own, function in pairs(name, ours, theirs):
        mine, given = (inspect.signature(f).parameters for f in (own, function))
        assert [(p.name, p.kind) for p in mine.values()] == [
            (p.name, p.kind) for p in given.values()
        ], row
        for argument, p in given.items():
            default = mine[argument].default
            if p.default is p.empty:
                continue
            if isinstance(p.default, dict):  # It is empty until CosmoTransitions writes into it.
                assert default is None, (row, argument)
            elif argument == "nuclCriterion":
                assert default(300.0, 2.0) == p.default(300.0, 2.0)
            elif isinstance(p.default, type):
                assert default.__name__ == p.default.__name__
            else:
                assert default == p.default, (row, argument)
        cells = decisions(row, name, module)
        is_helper = row in ("dV", "d2V", "forces", "step")  # These are decided as a whole.
        if not cells.startswith(" All") and not is_helper:
            assert [a for a in given if a != "self" and f"`{a}`" not in cells] == [], row


def test_every_attribute_of_a_model_is_decided():
    def attributes(package):
        module = importlib.import_module(f"{package}.generic_potential")
        init = lambda self: setattr(self, "Ndim", 1)
        return vars(type("Model", (module.generic_potential,), {"init": init})())

    theirs = attributes("cosmoTransitions")
    assert attributes("ctjax.cosmotransitions") == theirs
    assert [name for name in theirs if f"`{name}`" not in ROWS[0][1]] == []
