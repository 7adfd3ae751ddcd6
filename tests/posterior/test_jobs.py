"""Interrupted runs and runs in other processes end as an unbroken serial run does."""

import multiprocessing
import os
import signal
import time
from concurrent import futures
from functools import partial

import numpy as np
import psutil
import pytest
import stored
from problems import GRID, growth_model, use_float
from processes import start
from runs import SIZES, build, frozen_model, sample, unseeded_model
from stored import assert_same, outputs

import deepxde_misspec as dm
from deepxde_misspec import _archive

pytestmark = pytest.mark.filterwarnings("ignore:HMC has not converged")
METHODS = ["ensemble", "hmc"]
HMC_SLOW = ["ensemble", pytest.param("hmc", marks=pytest.mark.slow)]
SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A shell's background job ignores Ctrl-C, and so would the processes that it starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def unbroken():
    use_float("float64")
    model = build()
    return {method: sample(method, model) for method in METHODS} | {"model": model}


def assert_same_run(found, expected):
    assert_same(outputs(found), outputs(expected))
    assert found.diagnostics == expected.diagnostics


def done(checkpoint):
    """The members or transitions that a checkpoint holds."""
    if not checkpoint.exists():
        return 0
    arrays = _archive.read(checkpoint, "checkpoint")[1]
    return sum(int(array) for name, array in arrays.items() if name.endswith("/done"))


def wait_for(condition, alive=lambda: True):
    deadline = time.monotonic() + 600
    while not condition():
        assert alive() and time.monotonic() < deadline
        time.sleep(0.02)


class Counting(futures.ThreadPoolExecutor):
    """Runs one task at a time. Once `limit` are finished, it sends this process a Ctrl-C."""

    def __init__(self, limit=None):
        super().__init__(1)
        self.limit, self.calls = limit, 0

    def submit(self, function, *arguments):
        def counted():
            self.calls += 1
            if self.limit is not None and self.calls > self.limit:
                if self.calls == self.limit + 1:
                    os.kill(os.getpid(), signal.SIGINT)
                function.__self__.stopped.wait(600)
                raise futures.CancelledError
            return function(*arguments)

        return super().submit(counted)


@pytest.mark.parametrize(
    ("method", "stop"),
    [
        ("ensemble", signal.SIGKILL),
        ("hmc", signal.SIGKILL),
        ("ensemble", signal.SIGINT),
        ("hmc", signal.SIGINT),
    ],
)
@pytest.mark.slow
def test_a_killed_run_resumes(unbroken, method, stop, tmp_path):
    checkpoint, (tasks, units) = tmp_path / "run.npz", SIZES[method]
    with start(f"import runs; runs.stall({method!r}, {str(checkpoint)!r})") as process:
        try:
            wait_for(lambda: done(checkpoint) == 2 * units, lambda: process.poll() is None)
            process.send_signal(stop)
            assert process.wait(600) == -stop
        finally:
            process.kill()
    model = stored.model()  # at other collocation points, and not fitted
    with Counting() as executor:
        resumed = sample(method, model, checkpoint=checkpoint, executor=executor)
    assert executor.calls == tasks - 2
    assert_same_run(resumed, unbroken[method])
    assert_same(outputs(model), outputs(unbroken["model"]))


def test_ctrl_c_returns_the_finished_members(unbroken):
    with Counting(3) as executor, pytest.warns(dm.MisspecWarning, match="Interrupted with 3 of 6"):
        posterior = sample("ensemble", unbroken["model"], executor=executor)
    assert not posterior.diagnostics.converged
    assert_same(outputs(posterior), {k: a[:3] for k, a in outputs(unbroken["ensemble"]).items()})


def test_ctrl_c_returns_the_finished_draws(unbroken):
    with Counting(3) as executor, pytest.warns(dm.MisspecWarning, match="Interrupted with 70"):
        posterior = sample("hmc", unbroken["model"], executor=executor)
    whole = unbroken["hmc"].parameters["rate"].draws
    np.testing.assert_allclose(posterior.parameters["rate"].draws, whole[:70], 1e-12)


def test_ctrl_c_before_anything_is_finished_is_raised(unbroken):
    with Counting(0) as executor, pytest.raises(KeyboardInterrupt):
        sample("ensemble", unbroken["model"], executor=executor)


def test_ctrl_c_keeps_every_finished_member_in_the_checkpoint(unbroken, tmp_path):
    path, model = tmp_path / "run.npz", unbroken["model"]
    with Counting(4) as executor, pytest.raises(KeyboardInterrupt):
        sample("ensemble", model, executor=executor, checkpoint=path)
    assert done(path) == 4
    assert_same_run(sample("ensemble", model, checkpoint=path), unbroken["ensemble"])


def test_a_checkpoint_is_extended_but_not_mixed_with_another_run(unbroken, tmp_path):
    path, model = tmp_path / "run.npz", unbroken["model"]
    dm.ensemble(model, 2, checkpoint=path, progress=False)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="made with seed=0, not 1"):
        dm.ensemble(model, 2, seed=1, checkpoint=path)
    with pytest.raises(ValueError, match="made with method='ensemble', not 'hmc'"):
        dm.hmc(model, checkpoint=path)
    with pytest.raises(ValueError, match="different model.*IC 0"):
        dm.ensemble(stored.model(start=0.2), 2, checkpoint=path)
    assert path.read_bytes() == before
    assert_same_run(sample("ensemble", model, checkpoint=path), unbroken["ensemble"])


def test_a_checkpoint_that_cannot_be_written_fails_before_the_members(unbroken, tmp_path):
    (tmp_path / "file").touch()
    with Counting() as executor, pytest.raises(OSError):
        sample("ensemble", unbroken["model"], checkpoint=tmp_path / "file/run", executor=executor)
    assert executor.calls == 0


@pytest.mark.parametrize("method", HMC_SLOW)
def test_threads_match_the_serial_run(unbroken, method):
    with futures.ThreadPoolExecutor(3) as executor:
        assert_same_run(sample(method, unbroken["model"], executor=executor), unbroken[method])


def test_bad_executors():
    with pytest.raises(TypeError, match="expected a concurrent.futures.Executor.*get_executor"):
        dm.ensemble(growth_model, executor=4)
    with futures.ProcessPoolExecutor(1, SPAWN) as pool:
        with pytest.raises(TypeError, match="`model` must be a function that builds"):
            dm.ensemble(growth_model(), executor=pool)
        with pytest.raises(TypeError, match="`model` cannot be sent.*top level of a module"):
            dm.ensemble(lambda: growth_model(), executor=pool)
    forking = futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.raises(ValueError, match="forks.*spawn"):
        dm.ensemble(growth_model, executor=forking)


@pytest.fixture(scope="module")
def pool():
    with futures.ProcessPoolExecutor(2, SPAWN) as executor:
        yield executor


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_process_pool_matches_the_serial_run(unbroken, pool, method):
    assert_same_run(sample(method, build, executor=pool), unbroken[method])


@pytest.mark.slow
def test_workers_follow_the_callers_float_and_frozen_weights_on_exact_data(pool, either_float):
    builder = partial(frozen_model, os.getpid())
    found, expected = (dm.ensemble(builder, 2, executor=e, progress=False) for e in (pool, None))
    np.testing.assert_array_equal(found.predict(GRID).draws, expected.predict(GRID).draws)


@pytest.mark.usefixtures("by_collocation")
def test_a_function_that_builds_other_data_in_a_worker_is_refused(pool):
    with pytest.raises(ValueError, match="worker.*different model.*other observations.*seed"):
        dm.ensemble(unseeded_model, 2, executor=pool, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_dask_cluster_survives_the_death_of_a_worker(unbroken, method, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster) as client, futures.ThreadPoolExecutor(1) as thread:
        workers = set(client.run(os.getpid).values())
        # The first worker to be given a task stays in it, and says who it is.
        builder = partial(build, trap=(os.getpid(), tmp_path / "victim"))
        running = thread.submit(sample, method, builder, executor=client.get_executor())
        wait_for((tmp_path / "victim").is_symlink, lambda: not running.done())
        victim = int(os.readlink(tmp_path / "victim"))
        assert victim in workers
        psutil.Process(victim).kill()
        assert_same_run(running.result(900), unbroken[method])


@pytest.mark.slow
def test_a_broken_process_pool_leaves_a_checkpoint_to_resume_from(unbroken, tmp_path):
    path, victim = tmp_path / "run.npz", tmp_path / "victim"
    builder = partial(build, trap=(os.getpid(), victim))
    with futures.ProcessPoolExecutor(2, SPAWN) as pool, futures.ThreadPoolExecutor(1) as thread:
        running = thread.submit(sample, "ensemble", builder, executor=pool, checkpoint=path)
        wait_for(lambda: done(path) == 5, lambda: not running.done())
        psutil.Process(int(os.readlink(victim))).kill()
        with pytest.raises(futures.BrokenExecutor):
            running.result(900)
    assert_same_run(sample("ensemble", build, checkpoint=path), unbroken["ensemble"])
