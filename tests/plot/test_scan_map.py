"""Maps of a scan's columns."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from ctjax import CtjaxError
from ctjax._scans.points import grid, sobol
from ctjax.plot._map import scan_map


def with_results(table):
    ok, trapped = table.a > 1.2, table.b > 50
    T_nuc = (table.a * table.b).where(ok & ~trapped)
    pattern = np.where(trapped, "A", "A -> B")
    return table.assign(ok=ok, trapped=trapped & ok, T_nuc=T_nuc, pattern=pattern)


def marks(ax):
    labelled = [c for c in ax.collections if c.get_label() in ("trapped", "failed", "excluded")]
    return {c.get_label(): sorted(c.get_offsets().tolist()) for c in labelled}


GRID = with_results(grid({"a": [1, 2, 3], "b": [1, 10, 100]}))


def test_a_shuffled_grid_is_drawn_cell_by_cell_with_its_marks():
    ax = scan_map(GRID.sample(frac=1, random_state=0), "a", "b", "T_nuc", Figure().subplots())
    cells = ax.collections[1].get_array().filled(0)
    assert cells.tolist() == [[0, 2, 3], [0, 20, 30], [0, 0, 0]]
    assert marks(ax) == {"trapped": [[2, 100], [3, 100]], "failed": [[1, 1], [1, 10], [1, 100]]}
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert [ax.get_xlabel(), ax.get_ylabel(), ax.figure.axes[1].get_ylabel()] == ["a", "b", "T_nuc"]


def test_a_sample_is_drawn_as_dots():
    table = with_results(sobol({"a": (1, 3), "b": (1, 100)}, 32))
    ax = scan_map(table, "a", "b", "T_nuc", Figure().subplots(), log=True)
    dots = ax.collections[1]
    np.testing.assert_array_equal(dots.get_array(), np.prod(dots.get_offsets(), axis=1))
    assert len(dots.get_offsets()) + sum(map(len, marks(ax).values())) == 32
    assert ax.figure.axes[1].get_yscale() == "log"


def test_text_gets_a_colour_for_each_value():
    ax = scan_map(GRID, "a", "b", "pattern", Figure().subplots())
    assert [label.get_text() for label in ax.figure.axes[1].get_yticklabels()] == ["A", "A -> B"]


def test_excluded_points_are_neither_failed_nor_without_a_value():
    out = GRID.a == 3
    table = GRID.assign(ok=GRID.ok & ~out, status=np.where(out, "excluded", "other"))
    table.loc[out, "pattern"] = ""
    ax = scan_map(table, "a", "b", "T_nuc", Figure().subplots())
    column = lambda a: [[a, 1], [a, 10], [a, 100]]
    assert marks(ax) == {"trapped": [[2, 100]], "failed": column(1), "excluded": column(3)}
    assert all(mesh.get_array().mask[:, 2].all() for mesh in ax.collections[:2])
    for name, colours in [("pattern", ["A", "A -> B"]), ("status", ["excluded", "other"])]:
        bar = scan_map(table, "a", "b", name, Figure().subplots()).figure.axes[1]
        assert [label.get_text() for label in bar.get_yticklabels()] == colours
        ax = scan_map(table[out], "a", "b", "pattern", Figure().subplots())
        assert list(marks(ax)) == ["excluded"] and len(ax.figure.axes) == 1


def test_hidden_rows_and_unknown_columns_are_refused():
    with pytest.raises(CtjaxError, match="Select one slice"):
        scan_map(GRID.assign(b=1.0), "a", "b", "T_nuc")
    with pytest.raises(CtjaxError, match="Did you mean 'T_nuc'"):
        scan_map(GRID, "a", "b", "Tnuc")
