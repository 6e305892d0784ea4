"""The runner, its workers and its folder, on a function that stands in for the physics."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time
import types
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from ctjax import CtjaxError
from ctjax._scans import cluster as cluster_module
from ctjax._scans import runner, watchdog
from ctjax._scans.store import load_scan
from ctjax._scans.task import Task

SCHEMA = {"ok": bool, "status": str, "square": float, "message": str}
DESCRIPTION = {"model": {"params": {"power": 2}}, "settings": {"criterion": 140.0}}
POINTS = {"x": np.arange(10.0), "id": np.array([f"00{i}" for i in range(10)], dtype=object)}

posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def squares(before=lambda x: None):
    def evaluate(point):
        before(x := point["x"])
        return {"ok": True, "status": "ok", "square": x * x}

    return evaluate


def run(evaluate=None, points=POINTS, description=DESCRIPTION, chunk=3, **options):
    options = {"workers": None if "client" in options else 1} | options
    own = {name: options.pop(name) for name in ("device", "driver") if name in options}
    task = Task(solve=evaluate or squares(), **own)
    with mock.patch.object(runner, "_LEAST_CHUNK", chunk):
        return runner.run_scan(task, points, SCHEMA, description, **options)


def assert_same(table, other):
    pd.testing.assert_frame_equal(table, other, check_exact=True, check_index_type=True)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def killer(folder):
    """Kills its process the first time it meets x = 1, and every time at x = 7."""

    def before(x):
        if x == 7 or (x == 1 and not (folder / "killed").exists()):
            (folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    return squares(before)


def assert_only_the_deadly_point_failed(table):
    assert table.status[7] == "worker_died" and not table.ok[7] and np.isnan(table.square[7])
    assert_same(table.drop(7), run().drop(7))


def test_fresh_stored_and_repeated_tables_are_the_same(tmp_path):
    table = run()
    assert list(table) == ["x", "id", *SCHEMA]
    assert table.square.tolist() == [x * x for x in range(10)] and table.id[7] == "007"
    assert_same(run(out=tmp_path), table)
    assert_same(load_scan(tmp_path), table)
    seen = []
    assert_same(run(squares(seen.append), out=tmp_path), table)
    assert seen == []


def test_an_exception_costs_one_point():
    table = run(squares(lambda x: 1 / (int(x) - 4)))
    assert table.status[4] == "error" and "ZeroDivisionError" in table.message[4]
    assert_same(table.drop(4), run().drop(4))


def test_a_parameter_named_like_a_result_keeps_its_column():
    table = run(points=POINTS | {"square": -np.ones(10)})
    assert (table.input_square[3], table.square[3]) == (-1, 9)
    table = run(points=POINTS | {"square": -np.ones(10), "input_square": np.ones(10)})
    assert (table.input_input_square[3], table.input_square[3], table.square[3]) == (-1, 1, 9)


def test_resume_after_ctrl_c(tmp_path):
    def interrupt(x):
        if x == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(squares(interrupt), out=tmp_path)
    with pytest.raises(CtjaxError, match="7 of its 10 points"):
        load_scan(tmp_path)
    assert load_scan(tmp_path, partial=True).square.tolist() == [0, 1, 4, 9, 16, 25, 36]
    seen = []
    assert_same(run(squares(seen.append), out=tmp_path), run())
    assert seen == [7, 8, 9]


@pytest.mark.parametrize("writes", range(4))
def test_resume_after_a_full_disk(tmp_path, monkeypatch, writes):
    monkeypatch.setattr(watchdog, "_MOST_ROWS", 3)
    room = iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        run(out=tmp_path)
    assert len(snapshot(tmp_path)) == writes
    assert_same(run(out=tmp_path), run())


def test_a_damaged_part_is_solved_again(tmp_path):
    table = run(out=tmp_path)
    part = min((tmp_path / "parts").iterdir())
    part.write_bytes(part.read_bytes()[:100])
    with pytest.warns(UserWarning, match="damaged"):
        assert_same(run(out=tmp_path), table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"description": DESCRIPTION | {"model": {"params": {"power": 3}}}}, "its model"),
        ({"description": DESCRIPTION | {"settings": {"criterion": 100.0}}}, "criterion is 140"),
        ({"points": POINTS | {"x": POINTS["x"][::-1]}}, "its points"),
        ({"points": POINTS | {"id": POINTS["id"][::-1]}}, "its points"),
    ],
)
def test_another_scan_is_refused_and_nothing_is_touched(tmp_path, change, message):
    run(out=tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(CtjaxError, match=message):
        run(out=tmp_path, **change)
    assert snapshot(tmp_path) == before


def test_foreign_folders_parts_and_formats_are_refused(tmp_path):
    one, other = tmp_path / "one", tmp_path / "other"
    run(out=one), run(out=other)
    with pytest.raises(CtjaxError, match="holds other files"):
        run(out=tmp_path)
    min((other / "parts").iterdir()).rename(one / "parts" / "stray.parquet")
    with pytest.raises(CtjaxError, match="belongs to another scan"):
        load_scan(one)
    manifest = json.loads((other / "manifest.json").read_text())
    (other / "manifest.json").write_text(json.dumps(manifest | {"format_version": 3}))
    with pytest.raises(CtjaxError, match="Upgrade ctjax"):
        load_scan(other)


def test_two_scans_at_once_share_a_folder(tmp_path):
    in_step, tables = threading.Barrier(2, timeout=60), []

    def scan():
        in_step.wait()
        tables.append(run(squares(lambda x: in_step.wait()), out=tmp_path))

    threads = [threading.Thread(target=scan) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(tables) == 2
    for table in (*tables, load_scan(tmp_path)):
        assert_same(table, run())


def test_the_progress_bar_shows_count_and_rate(capsys):
    run(progress=True)
    captured = capsys.readouterr()
    assert "10/10" in captured.err and "points/s" in captured.err and not captured.out


@posix_only
def test_killed_workers_cost_only_the_point_that_kills_them(tmp_path):
    assert_only_the_deadly_point_failed(run(killer(tmp_path), workers=2))


def test_workers_start_only_when_they_repay_it_and_load_the_task_once(tmp_path, monkeypatch):
    calls = []

    def before(x):
        calls.append(x)
        print("a model may print")
        with open(tmp_path / str(os.getpid()), "a") as file:
            file.write(f"{len(calls)}\n")

    monkeypatch.setattr(runner, "count_cores", lambda: 2)
    monkeypatch.setattr(watchdog, "_MOST_ROWS", 1)
    table = run(squares(before), workers=None, chunk=1)
    assert os.listdir(tmp_path) == [str(os.getpid())]
    monkeypatch.setattr(runner, "_START_SECONDS", 0.0)
    assert_same(run(squares(before), workers=None, chunk=1), table)
    logs = [np.loadtxt(p, ndmin=1) for p in tmp_path.iterdir() if p.name != str(os.getpid())]
    assert sum(map(len, logs)) == 7  # Three rows show the pace.
    assert all((np.diff(log) == 1).all() for log in logs)


def test_a_task_that_workers_cannot_load_is_an_error_and_no_rows(tmp_path):
    class Missing:
        def __reduce__(self):
            return __import__, ("a_module_that_only_the_parent_has",)

    with pytest.raises(CtjaxError, match="must be importable"):
        run(Missing(), workers=2, chunk=10, out=tmp_path)
    assert not (tmp_path / "parts").exists()


def test_workers_that_nobody_asked_for_give_way_to_this_process(monkeypatch):
    monkeypatch.setattr(runner, "count_cores", lambda: 2)
    monkeypatch.setattr(runner, "_MANY_POINTS", 1)
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="cannot be sent to other processes"):
        assert_same(run(squares(lambda x: lock.locked()), workers=None), run())


UNGUARDED_SCRIPT = """
import os, pathlib, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.path.insert(0, {tests!r})
from test_store import run

def evaluate(point):
    if point["x"] >= 6:
        pathlib.Path(f"busy-{{os.getpid()}}").touch()
        time.sleep(600)
    return dict(ok=True, status="ok", square=point["x"] ** 2)

run(evaluate, out="out", workers=2)
"""


@posix_only
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_workers_end_with_their_parent_and_the_scan_resumes(tmp_path, how):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT.format(tests=str(Path(__file__).parent)))
    parent = subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, stderr=subprocess.PIPE)
    try:
        wait_for(lambda: len(list(tmp_path.glob("out/parts/*.parquet"))) >= 1)
        wait_for(lambda: len(list(tmp_path.glob("busy-*"))) == 2)
        parent.send_signal(getattr(signal, how))
        # The workers inherit this pipe, so it closes only when all of them have gone.
        parent.communicate(timeout=60)
    finally:
        parent.kill()
    seen = []
    assert_same(run(squares(seen.append), out=tmp_path / "out"), run())
    assert 4 <= len(seen) < 10


def test_a_cluster_without_workers_says_so_once(caplog, monkeypatch):
    monkeypatch.setattr(cluster_module, "_PATIENCE", 0.0)
    pool = cluster_module.DaskPool(b"", types.SimpleNamespace(nthreads=dict), "cpu")
    for _ in range(3):
        time.sleep(0.02)
        pool.watch()
    assert caplog.text.count("has no workers") == 1


@pytest.mark.slow
@posix_only
def test_a_dask_cluster_gives_the_same_table_and_survives_deaths(tmp_path):
    distributed = pytest.importorskip("distributed")
    import dask

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_same(run(client=client, out=tmp_path / "out"), run())
        assert_only_the_deadly_point_failed(run(killer(tmp_path), client=client))
