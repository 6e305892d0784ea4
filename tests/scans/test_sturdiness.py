"""Time limits, retries and resources, on a function that stands in for the physics."""

import os
import signal
import threading
import time

import jax
import pytest
from test_store import assert_same, run, snapshot, squares, wait_for

import ctjax
from ctjax._cli.main import main
from ctjax._compilation.drivers import current_driver
from ctjax._compilation.stopwatch import check_time, uncounted
from ctjax._scans import resources, workers
from ctjax._scans.store import load_scan


def sleeps(x):
    time.sleep(600 * (x == 4))


def spins(x):
    while x == 4:
        pass


def is_slow(x):
    while x == 4:
        check_time()


def assert_only_the_endless_point_failed(table):
    assert table.status[4] == "timed_out" and "time_limit" in table.message[4]
    assert_same(table.drop(4), run().drop(4))


@pytest.mark.parametrize(("before", "workers"), [(sleeps, 2), (spins, 1), (is_slow, 1)])
def test_a_point_that_never_returns_costs_only_its_row(before, workers):
    assert_only_the_endless_point_failed(run(squares(before), workers=workers, time_limit=0.5))


def test_compilation_is_not_counted():
    def compiles(x):
        with uncounted():
            time.sleep(1.5 * (x == 0))
        check_time()

    assert run(squares(compiles), time_limit=0.2).ok.all()


def test_failed_rows_are_solved_again_and_nothing_else_is_touched(tmp_path):
    def fails(*values):
        return squares(lambda x: 1 / (int(x) not in values))

    run(fails(2, 7), out=tmp_path)
    before, seen = snapshot(tmp_path), []
    assert not run(squares(seen.append), out=tmp_path, retry=["timed_out"]).ok[2] and seen == []
    assert run(fails(7), out=tmp_path, retry=True).ok.sum() == 9
    assert_same(run(squares(seen.append), out=tmp_path, retry=["error"]), run())
    assert seen == [7] and before.items() <= snapshot(tmp_path).items()
    assert_same(load_scan(tmp_path), run())


@pytest.mark.parametrize(
    ("files", "environment", "cores"),
    [
        ({}, {}, 64),
        ({"jobs/cpu.max": "300000 100000", "jobs/one/cpu.max": "max 100000"}, {}, 3),
        ({"cpu/cpu.cfs_quota_us": "500000", "cpu/cpu.cfs_period_us": "100000"}, {}, 5),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, {}, 64),
        ({}, {"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16"}, 4),
        ({}, {"SLURM_CPUS_ON_NODE": "16"}, 16),
    ],
)
def test_the_cores_that_may_be_used(tmp_path, monkeypatch, files, environment, cores):
    for name, text in (files | {"own": "0::/jobs/one"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", environment)
    assert resources.count_cores() == cores


def test_a_worker_has_one_thread_our_driver_and_no_standard_input():
    def before(x):
        assert os.environ["PJRT_NPROC"] == "1" and os.environ["JAX_PLATFORMS"] == "cpu"
        assert os.path.samestat(os.fstat(0), os.stat(os.devnull))
        assert current_driver() == "plain"

    assert run(squares(before), workers=2, chunk=10, driver="plain").ok.all()


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
def test_a_missing_gpu_is_refused(tmp_path, capsys):
    arguments = "scan high_t --range E=0.03:0.04:2 --device gpu --out".split()
    assert main([*arguments, str(tmp_path / "out")]) == 1
    assert "JAX finds none" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_dask_gives_each_gpu_task_a_card_of_its_own(monkeypatch):
    distributed = pytest.importorskip("distributed")
    running, cards = [], set()

    def solve(worker, chunk, limit):
        running.append(card := worker.environment["CUDA_VISIBLE_DEVICES"])
        cards.add(card)
        time.sleep(0.2)
        assert running.count(card) == 1
        running.remove(card)
        rows = (squares()({"x": x}) for x in chunk["x"])
        return workers.Reply(finished=dict(enumerate(rows)), suspects=[])

    monkeypatch.setattr(workers.Worker, "solve", solve)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    options = {"n_workers": 1, "threads_per_worker": 4, "processes": False, "protocol": "tcp"}
    for resources_ in ({}, {"GPU": 2}):
        with (
            distributed.LocalCluster(
                host="127.0.0.1", dashboard_address=None, resources=resources_, **options
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            if resources_:
                assert_same(run(client=client, device="gpu", chunk=1), run())
            else:
                with pytest.raises(ctjax.CtjaxError, match="resource `GPU`"):
                    ctjax.scan(ctjax.models.high_t, {"E": [0.04]}, client=client, device="gpu")
    assert cards == {"3", "5"}


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_dask_workers_that_come_late_die_and_are_replaced(tmp_path):
    distributed = pytest.importorskip("distributed")

    def before(x):
        assert (os.environ["JAX_PLATFORMS"], os.environ["OMP_NUM_THREADS"]) == ("cpu", "1")
        if x == 1 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getppid(), signal.SIGKILL)  # the Dask worker, whose nanny starts another
            time.sleep(600)
        time.sleep(600 * (x == 4))

    options = {"n_workers": 0, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        late = lambda: wait_for(lambda: cluster.scheduler.tasks) or cluster.scale(1)
        threading.Thread(target=late).start()
        assert_only_the_endless_point_failed(run(squares(before), client=client, time_limit=1.0))
    assert (tmp_path / "killed").exists()
