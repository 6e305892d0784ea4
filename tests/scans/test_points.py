"""Grids, samples, points files, and the command line's ranges."""

import argparse
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from ctjax import CtjaxError
from ctjax._cli.scan import add_arguments, read_point_arguments
from ctjax._scans.export import export_csv
from ctjax._scans.points import as_columns, grid, sobol
from ctjax._scans.points_file import read_points

MODEL = SimpleNamespace(params={"m_s": 100.0, "lam": 0.1, "g": 1.0})
CLEAN = "m_s,lam\n100,0.001\n1200.5,-0.25\n"
VALUES = {"m_s": [100.0, 1200.5], "lam": [0.001, -0.25]}

FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16_without_bom": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal_comma": CLEAN.replace(",", ";").replace(".", ","),
    "sep_line": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "   m_s     lam\n   100 \t 0.001\n1200.5   -0.25",
    "quoted": '"m_s", "lam"\n"100", "0,001"\n"1200,5", "-0,25"\n',
    "fortran": "m_s lam\n1.D2 1.0D-3\n0.12005d+04 -.25\n",
    "typeset": "m_s;lam\n+100;1E-3\n1\u202f200,5;\u22120,25\n",
    "thousands": 'm_s,lam\n100,0.001\n"1,200.5",-0.25\n',
    "title": "Scan of m_s and lam, 2024\nMy points,\n\n" + CLEAN,
    "comments": "# m_s,lam\nm_s,lam\n100,0.001\n# 5,6\n1200.5,-0.25\n% end\n",
    "remark": "m_s lam\n100 0.001 # the benchmark\n1200.5 -0.25\n",
    "code_page_in_comment": ("# Größe\n" + CLEAN).encode("cp1252"),
    "savetxt": "# my points\n# m_s lam\n1.0e+02 1.0e-03\n1.2005e+03 -2.5e-01\n",
    "blank_rows": "\n,\nm_s,lam,,\n\n100,0.001,,\n , \n1200.5,-0.25,,\n,,,\n",
    "row_numbers": ",m_s,lam\n0,100,0.001\n1,1200.5,-0.25\n",
    "pasted": "```csv\n" + CLEAN.replace("100", "\uff11\uff10\uff10") + "```\n",
    "joined": "m_s,lam\n100,0.001\nm_s,lam\n1200.5,-0.25\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, model=MODEL, **options):
        path = tmp_path / "points.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_points(path, model, **options).to_dict("list")

    return read


@pytest.mark.parametrize("model", [MODEL, None], ids=["model", "no_model"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_reads_the_same(read, form, model):
    assert read(FORMS[form], model) == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("m_s,lam\n1,2\n3,\n", "line 3: the cell in column 'lam' is empty"),
        ("m_s,lam\n,2\n3,4\n", "line 2: the cell in column 'm_s' is empty"),
        ("m_s\tlam\tg\n1\t\t2\n", "line 2: the cell in column 'lam' is empty"),
        ("m_s lam\n1 2\n3\n", "line 3: a cell is missing"),
        ("# title\nm_s,lamb\n1,2\n", "line 2: Unknown parameter 'lamb'. Did you mean 'lam'"),
        ("m_s,m_s\n1,2\n", "line 1: the column 'm_s' appears twice"),
        ("m_s,lam\n1,0,5\n", "line 2: there are 3 cells"),
        ("m_s,lam\nabc,def\n1,2\n", "line 2: 'abc' in column 'm_s' is not a finite number"),
        ("m_s,lam\n1,nan\n", "line 2: 'nan'"),
        ("m_s,lam\n1,1e999\n", "line 2: '1e999'"),
        ("m_s,lam\n1,2\n#N/A,3\n", "line 3: '#N/A'"),
        ("m_s;lam\n1,234;2\n", "line 2: '1,234' in column 'm_s' is ambiguous"),
        ("m_s;lam\n1.234;0,5\n", "line 2: '1.234' in column 'm_s' is ambiguous"),
        ("m_s;lam\n1;0,5\n2;0.5\n", "line 3: '0.5' has another decimal mark"),
        ('m_s,lam\n"1,2\n3,4\n', "line 2: a quotation mark"),
        ("1,2\n3,4\n", "line 1: there is no header"),
        ("m_s,lam\n", "no points"),
        ("", "no points"),
        (b"PK\x03\x04workbook", "Save it as CSV"),
    ],
)
def test_a_bad_file_gets_its_line_and_cause(read, content, message):
    with pytest.raises(CtjaxError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("m_s;lam\n1,234;2\n", decimal=",")["m_s"] == [1.234]
    assert read("m_s;lam\n1,234;2\n", decimal=".")["m_s"] == [1234.0]
    legacy = "id,m_s\nGröße,1\n".encode("cp1252")
    assert read(legacy, labels="id", encoding="cp1252")["id"] == ["Größe"]
    with pytest.raises(CtjaxError, match="line 2: the text is not UTF-8"):
        read(legacy, labels="id")


def test_a_label_is_not_taken_for_a_comment(read):
    assert read('id,m_s\n"#1",5\n', labels="id") == {"id": ["#1"], "m_s": [5.0]}
    assert read("m_s,id\n5,#1\n", labels="id") == {"id": ["#1"], "m_s": [5.0]}
    with pytest.raises(CtjaxError, match="line 3: '#2' could start a comment"):
        read("id,m_s\na,4\n#2,5\n", labels="id")


def test_labels_do_not_hide_the_header_and_a_total_is_not_a_point(read):
    table = read('id,m_s\n"two\nlines here",1\n007,2.5\n', labels="id")
    assert table == {"id": ["two\nlines here", "007"], "m_s": [1.0, 2.5]}
    with pytest.raises(CtjaxError, match="line 4: 'Total' looks like a summary"):
        read("id,m_s\na,1\nb,2\nTotal,3\n", labels="id")


def test_exported_labels_stay_text_and_numbers_keep_every_digit(tmp_path):
    labels = ["007", "=1+1", "'=x", "-3", "@a", 'say "hi", twice', "two\nlines", "λ", "NA", ""]
    table = pd.DataFrame({"id": labels, "m_s": -np.random.default_rng(0).random(len(labels))})
    export_csv(table, tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text(encoding="utf-8-sig").splitlines()
    assert lines[1].startswith('"007",-0.') and lines[2].startswith('"\'=1+1",-0.')
    again = read_points(tmp_path / "out.csv", labels="id")
    pd.testing.assert_frame_equal(again, table, check_exact=True)


def test_an_export_reads_back_whatever_its_names_and_cells(tmp_path):
    odd = [" a ", "\ta", "b\r\nc", "#1", "a;b|c", "'", "\ufeff", "1,5"]
    columns = {"+/-": odd, "2020": odd[::-1], "=x y": [np.nan, np.inf, 1.234, 1e300, -0.0, 5, 6, 7]}
    table = pd.DataFrame(columns)
    export_csv(table, path := tmp_path / "out.csv")
    pd.testing.assert_frame_equal(
        read_points(path, labels=["+/-", "2020"]), table, check_exact=True
    )


def test_an_export_that_a_spreadsheet_saved_again_keeps_its_names(read):
    assert read("'+/-;m_s\r\n'=up;0,5\r\n", labels="+/-") == {"+/-": ["=up"], "m_s": [0.5]}


def test_a_huge_file_is_refused_unread(tmp_path, read):
    with open(path := tmp_path / "huge.csv", "wb") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(CtjaxError, match="at most 250 MB"):
        read_points(path)
    with pytest.raises(CtjaxError, match="at most 10,000,000 points"):
        read("m_s\n" + "1\n" * 11_000_000)


def test_grid_has_every_combination_and_refuses_a_huge_one():
    assert grid({"a": [1, 2], "b": range(2)}).values.tolist() == [[1, 0], [1, 1], [2, 0], [2, 1]]
    with pytest.raises(CtjaxError, match="1,000,000,000,000,000 points"):
        grid({name: range(100_000) for name in "abc"})


def test_sobol_is_balanced_repeatable_and_extendable():
    bounds = {"a": (0, 8), "b": (1e-4, 1e4)}
    points = sobol(bounds, 64, log="b")
    assert np.histogram(points.a, 8, (0, 8))[0].tolist() == [8] * 8
    assert np.histogram(np.log10(points.b), 8, (-4, 4))[0].tolist() == [8] * 8
    assert sobol(bounds, 10, log="b").equals(points[:10])
    assert not sobol(bounds, 64, log="b", seed=1).equals(points)
    with pytest.raises(CtjaxError, match="must be positive"):
        sobol(bounds, 4, log="a")


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"m_s": [1, 2], "lam": [1]}, "differ in length"),
        ({"ms": [1]}, "Did you mean 'm_s'"),
        ({"m_s": 1.0}, "sequence of values"),
        ({"m_s": [[1, 2]]}, "one-dimensional"),
        ({"m_s": ["x"]}, "real numbers"),
        ({"m_s": [1j]}, "real numbers"),
        ({"m_s": []}, "no points"),
        ({}, "set no parameter"),
        ([1, 2], "dict of columns"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(CtjaxError, match=message):
        as_columns(points, MODEL.params, [])


def from_command_line(line):
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return read_point_arguments(parser.parse_args([*line.split(), "--out", "unused"]), MODEL)


def test_ranges_on_the_command_line():
    points = from_command_line("--range m_s=-1:1:2 --range lam=0.01:1:3:log")
    np.testing.assert_allclose(points.m_s, [-1, -1, -1, 1, 1, 1])
    np.testing.assert_allclose(points.lam, [0.01, 0.1, 1] * 2)
    sample = from_command_line("--range lam=1:9:log --sobol 8 --seed 3")
    assert sample.equals(sobol({"lam": (1, 9)}, 8, log="lam", seed=3))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "either --range"),
        ("--range m_s=1:2", "NAME=LOW:HIGH:N"),
        ("--range m_s=1:2:0.1", "NAME=LOW:HIGH:N"),
        ("--range m_s=1:2:5 --sobol 4", "LOW:HIGH with --sobol"),
        ("--range m_s=1:2:1e12", "1,000,000,000,000 points"),
        ("--range m_s=0:2:3:log", "must be positive"),
        ("--range m_s=1:2:3 --range m_s=1:2:3", "two ranges"),
        ("--range m_s=1:2:3 --seed 1", "no effect without --sobol"),
    ],
)
def test_bad_ranges_are_refused(line, message):
    with pytest.raises(CtjaxError, match=message):
        from_command_line(line)
