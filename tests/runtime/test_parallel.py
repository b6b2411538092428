"""Threads, processes, Ctrl-C and the progress bar."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import mixedsel

FORMULA = "y ~ . | group"
pytestmark = pytest.mark.timeout(180)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")


@pytest.fixture(scope="module")
def data():
    return mixedsel.simulate(300, 12, n_fixed=3, n_random=1, seed=1).data


def assert_same(result, expected):
    assert_series_equal(result.params, expected.params, check_exact=True)
    assert_frame_equal(result.ranef(), expected.ranef(), check_exact=True)
    assert_frame_equal(result.tuning, expected.tuning, check_exact=True)


def threads_used(data, **options):
    seen = set()

    def loss(y, mean):
        seen.add(threading.get_ident())
        return float(np.mean((y - mean) ** 2))

    mixedsel.fit(FORMULA, data, loss=loss, **options)
    return seen


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_result_is_the_same_for_any_number_of_threads(family):
    data = mixedsel.simulate(400, 10, n_fixed=3, n_random=1, family=family, seed=2).data
    expected = mixedsel.fit(FORMULA, data, family, n_jobs=1)
    for n_jobs in (2, 7, -1):
        assert_same(mixedsel.fit(FORMULA, data, family, n_jobs=n_jobs), expected)


def test_the_result_is_the_same_in_worker_processes(data):
    # Over a megabyte, so that joblib hands the workers a read-only memory map.
    wide = mixedsel.simulate(300, 600, n_fixed=2, n_random=1, snr=4).data
    options = {"n_subsamples": 4, "select": "ebic"}
    with joblib.parallel_config(backend="loky", n_jobs=2):
        result = mixedsel.fit(FORMULA, wide, max_terms=6)
        table = mixedsel.stability(FORMULA, data, **options).table
        pids = mixedsel.fit(FORMULA, data, loss=lambda y, mean: os.getpid(), max_terms=1).tuning["loss"]
    assert not np.isclose(pids, os.getpid(), rtol=0, atol=0.01).any()
    assert_same(result, mixedsel.fit(FORMULA, wide, max_terms=6, n_jobs=1))
    assert_frame_equal(table, mixedsel.stability(FORMULA, data, n_jobs=1, **options).table)


def test_the_number_of_threads_comes_from_the_argument_and_then_from_joblib(data):
    here = {threading.get_ident()}
    assert threads_used(data, n_jobs=1) == here
    with joblib.parallel_config(n_jobs=1):
        assert threads_used(data) == here
        used = threads_used(data, n_jobs=2)
    assert len(used) <= 2 and not used & here


def test_a_fit_inside_a_joblib_task_starts_no_threads(data):
    def task():
        return threads_used(data) == {threading.get_ident()}

    assert all(joblib.Parallel(2, prefer="threads")(joblib.delayed(task)() for _ in range(2)))


def test_an_error_on_one_thread_ends_the_others(data):
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        mixedsel.fit(FORMULA, data, loss=lambda y, mean: 1 / 0, n_jobs=3)
    assert set(threading.enumerate()) <= before


# Each call would run for minutes. The child says "busy" once a thread is inside the solver.
INTERRUPTED = """
import json, signal, sys, threading, time, traceback
import joblib, scipy.linalg, threadpoolctl
import mixedsel
from mixedsel import fit, stability  # so that the signal lands in a fit, and never in a lazy import

signal.signal(signal.SIGINT, signal.default_int_handler)
threadpoolctl.threadpool_limits(2, "blas")
data = mixedsel.simulate(6000, 600, n_fixed=400, n_random=200, n_groups=30, snr=20).data
formula, options = "y ~ . | group", {"max_terms": 600}
calls = {
    "fit": lambda: mixedsel.fit(formula, data, n_jobs=1, **options),
    "fit on threads": lambda: mixedsel.fit(formula, data, n_jobs=3, **options),
    "fit_path": lambda: mixedsel.fit_path(formula, data, **options),
    "stability": lambda: mixedsel.stability(formula, data, n_jobs=2, **options),
}

def announce():
    def stacks():
        return [traceback.extract_stack(frame) for frame in sys._current_frames().values()]

    while not any("_solver" in entry.filename for stack in stacks() for entry in stack):
        time.sleep(0.02)
    time.sleep(0.3)
    print("busy", flush=True)

def blas():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]

for name, call in calls.items():
    before, watcher = blas(), threading.Thread(target=announce, daemon=True)
    watcher.start()
    try:
        call()
    except KeyboardInterrupt:
        others = set(threading.enumerate()) - {watcher, threading.main_thread()}
        report = {"call": name, "threads": len(others), "blas_restored": blas() == before}
        print(json.dumps(report), flush=True)
    watcher.join()
small = mixedsel.simulate(200, 5, n_fixed=1, n_random=0, snr=5)
print(mixedsel.fit(formula, small.data, select="bic").fixed_terms == small.truth.fixed_terms)
"""


@posix
def test_ctrl_c_stops_every_thread_and_leaves_python_usable():
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE, text=True) as child:
        try:
            for call in ("fit", "fit on threads", "fit_path", "stability"):
                assert child.stdout.readline() == "busy\n"
                child.send_signal(signal.SIGINT)
                report = json.loads(child.stdout.readline())
                assert report == {"call": call, "threads": 0, "blas_restored": True}
            assert child.stdout.read() == "True\n"
            assert child.wait() == 0
        finally:
            child.kill()


# The loss makes the first fit outlast the bar's delay; the second shows no bar, however long it takes.
SLOW = """
import sys, time
import mixedsel

def fit(progress):
    pauses = [2.2]

    def loss(y, mean):
        time.sleep(pauses.pop() if pauses else 0)
        return float(((y - mean) ** 2).mean())

    mixedsel.fit("y ~ . | group", mixedsel.simulate(200, 5).data, loss=loss, progress=progress)

for progress in sys.argv[1:]:
    fit({"auto": "auto", "off": False}[progress])
    print("done", file=sys.stderr)
"""


@posix
def test_a_slow_fit_shows_a_bar_on_a_terminal_unless_told_not_to():
    import fcntl
    import struct
    import termios

    screen, terminal = os.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    shown = b""
    with subprocess.Popen([sys.executable, "-c", SLOW, "auto", "off"], stderr=terminal) as child:
        os.close(terminal)
        with open(screen, "rb", buffering=0) as output, contextlib.suppress(OSError):  # EIO at the end
            while chunk := output.read(4096):
                shown += chunk
    automatic, off, _ = shown.decode().split("done")
    assert child.returncode == 0
    assert "Tuning" in automatic and "fit" in automatic
    assert off.strip() == ""


def test_a_slow_fit_writes_nothing_to_a_pipe():
    run = subprocess.run([sys.executable, "-c", SLOW, "auto"], capture_output=True, text=True, check=True)
    assert (run.stdout, run.stderr) == ("", "done\n")


def test_a_bar_can_be_asked_for(data, capsys):
    mixedsel.fit_path(FORMULA, data, progress=True)
    mixedsel.stability(FORMULA, data, n_subsamples=2, select="ebic", progress=True)
    output = capsys.readouterr()
    assert output.out == ""
    assert "Fitting" in output.err and "Subsamples" in output.err and "Tuning" not in output.err
