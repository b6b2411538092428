"""Runs peers in R, where they are installed."""

from __future__ import annotations

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np


@functools.cache
def has(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def run(script: str, **arrays: Any) -> np.ndarray:
    """Give R some vectors and matrices by name, on one thread. Returns the value of the last line."""
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, values in arrays.items():
            array = np.asarray(values, float)
            array.T.tofile(Path(folder, name))
            read = f"readBin('{name}', 'double', {array.size})"
            lines.append(f"{name} <- " + (f"matrix({read}, {len(array)})" if array.ndim == 2 else read))
        lines.append(f"writeBin(as.double({{\n{script}\n}}), 'result')")
        Path(folder, "script.R").write_text("\n".join(lines))
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        done = subprocess.run(["Rscript", "script.R"], cwd=folder, env=environment, capture_output=True)
        if done.returncode:
            raise RuntimeError(done.stderr.decode())
        return np.fromfile(Path(folder, "result"))
