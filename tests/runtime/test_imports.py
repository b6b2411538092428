"""Ctrl-C while a library is being imported on first use."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from mixedsel._runtime.imports import import_whole

# Each call is interrupted once its library is half imported, and is then made again.
FIRST_USES = """
import signal, sys
import mixedsel

class Interrupter:
    library = None

    def find_spec(self, name, path=None, target=None):
        if self.library in sys.modules:
            self.library = None
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, interrupter := Interrupter())

def twice(library, call):
    interrupter.library = library
    try:
        call()
    except KeyboardInterrupt:
        print(library, library in sys.modules)
    return call()

fit = twice("scipy.special", lambda: mixedsel.fit)
data = mixedsel.simulate(200, 5).data
res = twice("joblib", lambda: fit("y ~ . | group", data))
twice("tqdm.auto", lambda: fit("y ~ . | group", data, n_jobs=1, progress=True))
twice("formulaic", lambda: fit("y ~ C(x1 > 0, Sum) | group", data, select="bic"))
twice("statsmodels.iolib", res.summary)
twice("matplotlib", res.plot)
"""


def test_ctrl_c_never_leaves_a_library_half_imported(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    lines = subprocess.check_output([sys.executable, "-c", FIRST_USES], text=True).splitlines()
    libraries = ["scipy.special", "joblib", "tqdm.auto", "formulaic", "statsmodels.iolib", "matplotlib"]
    assert lines == [f"{library} True" for library in libraries]


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield (tmp_path / "slow_library.py").write_text
    sys.modules.pop("slow_library", None)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("presses", [1, 2])
def test_only_the_first_ctrl_c_waits(write_module, presses):
    write_module("import signal\n" + presses * "signal.raise_signal(signal.SIGINT)\n")
    with pytest.raises(KeyboardInterrupt):
        import_whole("slow_library")
    assert ("slow_library" in sys.modules) == (presses == 1)


def test_other_threads_can_import(write_module):
    write_module("value = 3\n")
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(import_whole, "slow_library").result().value == 3
