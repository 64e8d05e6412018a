import concurrent.futures.process
import contextlib
import multiprocessing
import operator
import os
import signal
import time
import types

import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.multilevel.execution import open_level, remote, segments, workers
from pymc_mlsrk.multilevel.storage import checkpoint
from tests import models

PLAN = {"levels": (1, 2), "draws": [3000, 1000]}


@pytest.fixture(scope="module")
def model():
    return models.noisy_ou()


@pytest.fixture(scope="module")
def expected(model):
    return models.multilevel(model, **PLAN)


@models.posix_only
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_processes_give_the_same_draws(model, expected, context):
    models.assert_same_run(models.multilevel(model, **PLAN, cores=2, mp_ctx=context), expected)
    assert not multiprocessing.active_children()


def test_threads_give_the_same_draws_and_the_same_plan(model):
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        models.assert_same_run(
            models.multilevel(model, rmse=0.03, executor=threads),
            models.multilevel(model, rmse=0.03),
        )


def once_sampling(monkeypatch, action):
    """Run an action in the main process, as soon as some chain has draws."""
    length, pending = open_level.OpenLevel.length, [action]

    def hooked(self, chain):
        if length(self, chain) and pending:
            pending.pop()()
        return length(self, chain)

    monkeypatch.setattr(open_level.OpenLevel, "length", hooked)
    return pending


def test_a_killed_worker_is_replaced(model, expected, monkeypatch):
    pending = once_sampling(monkeypatch, lambda: multiprocessing.active_children()[0].kill())
    models.assert_same_run(models.multilevel(model, **PLAN, cores=2), expected)
    assert not pending


def die(*_arguments):
    os._exit(1)


def die_while_sending(queue, *_arguments, **_options):
    queue._wlock.acquire()
    os.write(queue._writer.fileno(), b"\x00\x01\x00\x00half a message")
    die()


@pytest.mark.parametrize(
    ("module", "name", "death"),
    [
        (remote, "perform_packed", die),
        pytest.param(
            concurrent.futures.process,
            "_sendback_result",
            die_while_sending,
            marks=models.posix_only,
        ),
    ],
)
def test_workers_that_keep_dying_are_reported(model, monkeypatch, module, name, death):
    monkeypatch.setattr(module, name, death)
    with pytest.raises(RuntimeError, match="A worker died"):
        models.multilevel(model, **PLAN, cores=2)
    assert not multiprocessing.active_children()


@contextlib.contextmanager
def dask_client(folder, **cluster_options):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": folder,
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(threads_per_worker=1, **options, **cluster_options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@models.posix_only
@pytest.mark.filterwarnings("ignore::UserWarning:distributed")
def test_a_dask_cluster_that_loses_a_worker(model, expected, monkeypatch, tmp_path):
    with dask_client(tmp_path, n_workers=2) as client:
        victim = min(client.run(os.getpid).values())
        pending = once_sampling(monkeypatch, lambda: os.kill(victim, signal.SIGKILL))
        models.assert_same_run(models.multilevel(model, **PLAN, executor=client), expected)
    assert not pending


def assert_stops_with_its_draws(model, monkeypatch, executor, stop):
    """Stop an executor as soon as every chain has draws."""
    add, sampled = checkpoint.Checkpoint.add, []

    def add_then_stop(self, task_id, segment):
        add(self, task_id, segment)
        if task_id.phase == segments.DRAWS and task_id.first == 0:
            sampled.append(len(segment))
            if len(sampled) == 3:
                stop()

    monkeypatch.setattr(checkpoint.Checkpoint, "add", add_then_stop)
    with pytest.warns(ml.MLSRKWarning, match=r"shut down or cancelled.*incomplete"):
        result = models.multilevel(model, levels=(1, 1), draws=10**5, chains=3, executor=executor)
    assert result.posterior.attrs["complete"] == 0
    assert min(sampled) <= result.posterior.sizes["draw"] < 10**5


@pytest.mark.parametrize("cancel", [False, True])
def test_an_executor_that_is_shut_down_leaves_an_incomplete_result(model, monkeypatch, cancel):
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert_stops_with_its_draws(
            model, monkeypatch, pool, lambda: pool.shutdown(wait=False, cancel_futures=cancel)
        )
    with pytest.raises(RuntimeError, match=r"shut down.*give one that stays running"):
        models.multilevel(model, **PLAN, executor=pool)


def test_a_task_that_is_cancelled_in_the_queue_is_not_waited_for(model, monkeypatch):
    def cancelled(*_arguments):
        future = concurrent.futures.Future()
        future.cancel()
        return future

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert_stops_with_its_draws(
            model, monkeypatch, pool, lambda: monkeypatch.setattr(pool, "submit", cancelled)
        )


@pytest.mark.filterwarnings("ignore::UserWarning:distributed")
@pytest.mark.parametrize(
    "method", ["cluster.close", "close", pytest.param("restart", marks=pytest.mark.slow)]
)
def test_a_dask_cluster_that_stops_leaves_an_incomplete_result(
    model, monkeypatch, tmp_path, method
):
    restarts = method == "restart"  # Only a worker process can be restarted.
    with dask_client(tmp_path, n_workers=1, processes=restarts, protocol="tcp") as client:
        assert_stops_with_its_draws(model, monkeypatch, client, operator.attrgetter(method)(client))


@pytest.mark.parametrize(
    ("platform", "processes"), [("win32", 61), pytest.param("linux", 128, marks=models.posix_only)]
)
def test_a_pool_is_no_larger_than_the_system_allows(model, monkeypatch, platform, processes):
    def pool(size, *_arguments):
        raise OSError(f"a pool of {size}.")

    monkeypatch.setattr(workers, "sys", types.SimpleNamespace(platform=platform))
    monkeypatch.setattr(workers.futures, "ProcessPoolExecutor", pool)
    with pytest.raises(OSError, match=f"a pool of {processes}"):
        models.multilevel(model, chains=200, cores=128)


INTERRUPTED = """
import multiprocessing, signal, warnings
import pymc_mlsrk as ml
from pymc_mlsrk.multilevel.execution.open_level import OpenLevel
from tests import models

signal.signal(signal.SIGINT, signal.default_int_handler)
length = OpenLevel.length
def announce(self, chain):
    if self.level.coupled and all(self.segments):
        OpenLevel.length = length
        print("sampling", flush=True)
    return length(self, chain)
OpenLevel.length = announce
with warnings.catch_warnings(record=True) as said:
    result = models.multilevel(models.ou(), levels=(1, 2), draws=10**8, cores=2)
assert any("interrupted" in str(w.message) for w in said)
children = multiprocessing.active_children()
print(result.posterior.attrs["complete"], len(ml.level_summary(result)), len(children))
"""


@models.posix_only
def test_ctrl_c_returns_what_there_is_and_leaves_no_worker():
    process = models.python(INTERRUPTED)
    assert process.stdout.readline() == "sampling\n"
    time.sleep(0.2)
    os.killpg(process.pid, signal.SIGINT)
    assert models.output_of(process) == "0 2 0"


def test_an_interrupt_before_any_draw_is_an_interrupt(model, monkeypatch):
    def interrupt(*_arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "perform", interrupt)
    with pytest.raises(KeyboardInterrupt):
        ml.sample_multilevel(model=model, cores=1, progressbar=False)
