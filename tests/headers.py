"""Precompiled headers for PyTensor's C backend, which is PyMC 5's default.

With empty caches the tests compile hundreds of small modules, and half of each one's time goes into
the same headers. Where the compiler cannot use the stored form, it reads them as ever.
"""

import subprocess

import numpy as np
import pytensor
from filelock import FileLock
from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs

HEADERS = ("Python.h", "math.h", "numpy/arrayobject.h", "vector", "algorithm")


def precompile():
    config = pytensor.config
    if not config.cxx.endswith("/g++"):
        return
    config.gcc__cxxflags += " -g0 -O0"  # the tests' data are too small to repay optimising
    # The compiler does not notice when the headers behind the stored form change.
    folder = config.base_compiledir / f"headers_{config.compiledir.name}_{np.__version__}"
    folder.mkdir(exist_ok=True)
    source, stored = folder / "all.h", folder / "Python.h.gch"
    with FileLock(folder / "lock"):
        # Every module includes Python.h first, and so finds these two before the real one.
        if not stored.exists():
            (folder / "Python.h").write_text("#include_next <Python.h>\n")
            source.write_text("".join(f"#include <{name}>\n" for name in HEADERS))
            flags = ["-O3", "-fno-math-errno", *GCC_compiler.compile_args()]
            flags += [f"-I{path}" for path in std_include_dirs()]
            subprocess.run([config.cxx, *flags, source, "-o", stored], check=False)
    config.gcc__cxxflags += f" -I{folder}"
