"""Fits on a real Dask cluster of worker processes, on loopback."""

import os
import pickle
import signal
from contextlib import contextmanager

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal, assert_series_equal

import mixedsel

FORMULA = "y ~ . | group"
pytestmark = pytest.mark.timeout(180)


@contextmanager
def local_cluster(n_workers):
    with (
        # This long after a kill, Dask retires the worker if it is down, even if that is from a later kill.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # the scheduler opens this port even with no dashboard
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


@pytest.fixture(scope="module")
def data():
    return mixedsel.simulate(300, 12, n_fixed=3, n_random=1, seed=1).data


def on(client):
    return joblib.parallel_config(backend="dask", client=client)


def logging_loss(folder, kill_at=None):
    """A loss that notes each process that calls it, and can kill one worker at its `kill_at`th call."""
    parent = os.getpid()

    def loss(y, mean):
        log = folder / f"{os.getpid()}.calls"
        with log.open("a") as file:
            file.write(".")
        if log.stat().st_size == kill_at and os.getpid() != parent:
            try:
                (folder / "killed").touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return float(np.mean((y - mean) ** 2))

    return loss


def squared_error(y, mean):
    return float(np.mean((y - mean) ** 2))


def callers(folder):
    return {int(path.stem) for path in folder.glob("*.calls")}


def assert_same(result, expected):
    assert_series_equal(result.params, expected.params, check_exact=True)
    assert_frame_equal(result.tuning, expected.tuning, check_exact=True)


def test_folds_run_on_the_workers_and_give_the_same_model(client, data, tmp_path):
    with on(client):
        result = mixedsel.fit(FORMULA, data, loss=logging_loss(tmp_path))
    assert callers(tmp_path) == set(client.run(os.getpid).values())
    assert_same(result, mixedsel.fit(FORMULA, data, loss=squared_error, n_jobs=1))


def test_grid_points_run_on_the_workers(client, data, tmp_path):
    options = {"validation": data[200:], "alpha": [0.6, 0.8, 0.9], "ridge": [0, 0.1]}
    with on(client):
        result = mixedsel.fit(FORMULA, data[:200], loss=logging_loss(tmp_path), **options)
    assert callers(tmp_path) and os.getpid() not in callers(tmp_path)
    assert_same(result, mixedsel.fit(FORMULA, data[:200], loss=squared_error, n_jobs=1, **options))


def test_subsamples_run_on_the_workers(client, data, tmp_path):
    options = {"n_subsamples": 6, "alpha": 0.8, "ridge": 0, "folds": 2}
    with on(client):
        table = mixedsel.stability(FORMULA, data, loss=logging_loss(tmp_path), **options).table
    assert callers(tmp_path) and os.getpid() not in callers(tmp_path)
    assert_frame_equal(table, mixedsel.stability(FORMULA, data, loss=squared_error, **options).table)


def test_the_data_are_sent_once(client):
    wide = mixedsel.simulate(400, 2500, n_fixed=2, n_random=1, snr=4).data
    size = wide.memory_usage().sum()
    sent = []
    stream = client.scheduler_comm.comm
    write = type(stream).write

    async def counting_write(self, *args, **kwargs):
        count = await write(self, *args, **kwargs)
        # The scheduler lives in this process too; count only what is addressed to it.
        if self.peer_address == client.scheduler.address:
            sent.append(count)
        return count

    with pytest.MonkeyPatch.context() as patch, on(client):
        patch.setattr(type(stream), "write", counting_write)
        result = mixedsel.fit(FORMULA, wide, max_terms=6)
    assert 0.9 * size < sum(sent) < 1.9 * size
    assert_same(result, mixedsel.fit(FORMULA, wide, max_terms=6))


def test_an_error_on_a_worker_reaches_the_caller(client, data):
    with on(client), pytest.raises(mixedsel.MixedSelError, match="one number"):
        mixedsel.fit(FORMULA, data, loss=lambda y, mean: y - mean)


def test_fits_inside_tasks_that_fill_the_cluster_do_not_wait_for_it(client, data):
    with on(client):
        results = joblib.Parallel()(joblib.delayed(mixedsel.fit)(FORMULA, data) for _ in range(2))
    assert_same(results[1], mixedsel.fit(FORMULA, data))


def test_a_worker_killed_part_way_changes_nothing(client, data, tmp_path):
    with on(client):
        result = mixedsel.fit(FORMULA, data, loss=logging_loss(tmp_path, kill_at=20))
    client.wait_for_workers(2)
    assert (tmp_path / "killed").exists()
    assert_same(result, mixedsel.fit(FORMULA, data, loss=squared_error))


def test_the_data_are_sent_again_if_the_only_worker_is_killed(data, tmp_path):
    with (
        local_cluster(1) as client,
        joblib.parallel_config(backend="dask", client=client, wait_for_workers_timeout=60),
    ):
        result = mixedsel.fit(FORMULA, data, loss=logging_loss(tmp_path, kill_at=20))
    assert len(callers(tmp_path)) == 2
    assert_same(result, mixedsel.fit(FORMULA, data, loss=squared_error))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(mixedsel.simulate(20_000, 12, n_groups=8, seed=2).data, 10).to_parquet(folder)
    return folder


def logged_reads(files, folder, kill_at=None):
    """The files as a frame whose every read is noted, and can kill one worker."""
    note = logging_loss(folder, kill_at)

    def read(frame):
        note(0, 0)
        return frame

    frame = dd.read_parquet(files)
    return frame.map_partitions(read, meta=dd.utils.make_meta(frame))


def test_partitions_are_reduced_on_the_workers_and_no_row_comes_back(client, files, tmp_path, capsys):
    received, gather = [], client._gather

    async def counting_gather(*args, **kwargs):
        received.append(len(pickle.dumps(found := await gather(*args, **kwargs))))
        return found

    with pytest.MonkeyPatch.context() as patch, client.as_current():
        patch.setattr(client, "_gather", counting_gather)
        result = mixedsel.fit(FORMULA, logged_reads(files, tmp_path), select="cv", progress=True)
    assert callers(tmp_path) == set(client.run(os.getpid).values())
    assert sum(path.stat().st_size for path in tmp_path.glob("*.calls")) == 2 * 10
    assert 0 < sum(received) < pd.read_parquet(files).memory_usage().sum() / 5
    assert "Reading, pass 2" in capsys.readouterr().err
    assert_same(result, mixedsel.fit(FORMULA, dd.read_parquet(files), select="cv"))


@pytest.mark.parametrize("kill_at", [3, 8])
def test_a_worker_killed_in_either_pass_changes_nothing(client, files, tmp_path, kill_at):
    with client.as_current():
        result = mixedsel.fit(FORMULA, logged_reads(files, tmp_path, kill_at), select="cv")
    client.wait_for_workers(2)
    assert (tmp_path / "killed").exists()
    assert_same(result, mixedsel.fit(FORMULA, dd.read_parquet(files), select="cv"))


def test_a_persisted_frame_is_fitted_and_predicted_on_the_cluster(client, data):
    with client.as_current():
        frame = client.persist(dd.from_pandas(data, 4))
        predicted = mixedsel.fit(FORMULA, frame, select="bic").predict(frame).compute()
    assert_series_equal(predicted, mixedsel.fit(FORMULA, data, select="bic").predict(data), rtol=1e-6)


def test_the_cluster_names_a_lost_file_and_passes_on_a_refusal(client, data, tmp_path):
    dd.from_pandas(data, 5).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    with client.as_current():
        with pytest.raises(mixedsel.MixedSelError, match="infinite or undefined"):
            mixedsel.fit("y ~ log(x1) | group", frame)
        (tmp_path / "part.3.parquet").write_bytes(b"no table")
        with pytest.raises(mixedsel.MixedSelError, match=r"part\.3\.parquet"):
            mixedsel.fit(FORMULA, frame)
