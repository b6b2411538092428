"""Build the Cython kernels. MIXEDSEL_BOUNDSCHECK=1 turns Cython's run-time checks on."""

import os
import sys
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("MIXEDSEL_BOUNDSCHECK") == "1"
# Each mode has its own C files and objects, and every build relinks, so the two never mix.
BUILD = "build/checked" if CHECKED else "build/fast"
# Cython generates this module: the memoryview code, compiled once and not in every kernel.
SHARED = "mixedsel._solver._cyutility"

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}


def flags(level):
    return [] if sys.platform == "win32" else [f"-O{level}", "-g0", "-fno-math-errno", "-fno-wrapv"]


def extensions():
    kernels = Extension(
        "*",
        ["mixedsel/_solver/**/*.pyx"],
        include_dirs=["mixedsel/_solver/linalg"],
        depends=sorted(glob("mixedsel/_solver/linalg/*.h")),
        extra_compile_args=flags(1 if CHECKED else 3),
    )
    shared = Extension(SHARED, ["mixedsel/_solver/_cyutility.c"], extra_compile_args=flags(1))
    return cythonize(
        [shared, kernels],
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SHARED,
        build_dir=BUILD,
        nthreads=os.cpu_count(),
    )


if __name__ == "__main__":  # cythonize's worker processes may import this file
    # pip and build make these two calls only to list the sources, which needs no C.
    listing_only = sys.argv[1:2] == ["egg_info"] or sys.argv[1:3] == ["sdist", "--formats"]
    setup(
        ext_modules=[] if listing_only else extensions(),
        options={"build": {"build_base": BUILD}, "build_ext": {"parallel": os.cpu_count(), "force": True}},
    )
