"""Build the Cython kernels. MIXEDSEL_BOUNDSCHECK=1 turns Cython's run-time checks on."""

import os
import sys
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("MIXEDSEL_BOUNDSCHECK") == "1"

kernels = Extension(
    "*",
    ["mixedsel/_solver/*.pyx"],
    include_dirs=["mixedsel/_solver"],
    depends=sorted(glob("mixedsel/_solver/*.h")),
    extra_compile_args=["/O2"]
    if sys.platform == "win32"
    else ["-O3", "-g0", "-fno-math-errno", "-fno-wrapv"],
)
directives = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}
setup(
    # Each mode has its own C files, so switching modes never reuses the other's.
    ext_modules=cythonize(
        kernels, compiler_directives=directives, build_dir="build/checked" if CHECKED else "build/fast"
    ),
    options={"build_ext": {"parallel": os.cpu_count(), "force": True}},
)
