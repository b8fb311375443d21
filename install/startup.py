"""Sets the variables that Firedrake needs, whenever the conda environment's Python starts.

The set-up copies this into that environment. Unlike a script that runs on activation, it also
reaches a Jupyter kernel, a batch job, and the shell that was active during the set-up.
"""

import os
import shutil

_prefix = os.path.abspath(os.path.join(__file__, "../../../.."))
_bin = os.path.join(_prefix, "bin")

# Firedrake compiles its kernels with the first mpicc on the PATH.
if os.path.realpath(os.path.dirname(shutil.which("mpicc") or "")) != os.path.realpath(_bin):
    os.environ["PATH"] = _bin + os.pathsep + os.environ.get("PATH", os.defpath)

# PyOP2 picks its flags by the compiler's name, and does not know x86_64-conda-linux-gnu-cc.
os.environ["OMPI_CC"] = os.path.join(_bin, "gcc")
os.environ["OMPI_CXX"] = os.path.join(_bin, "g++")

# This environment has one PETSc, so these can only point at another.
os.environ.pop("PETSC_DIR", None)
os.environ.pop("PETSC_ARCH", None)

# Firedrake runs in parallel through MPI, and threads would compete with its ranks.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# Reading petsc.h is half of the compiler's work on a kernel, so the set-up has precompiled it.
if os.path.exists(_header := os.path.join(_prefix, "include", "firedrake_kernels.h")):
    os.environ.setdefault("PYOP2_CFLAGS", f"-include {_header}")

# GCC 15 vectorises some interpolation kernels into garbage, even at Firedrake's cautious -O2.
if (_flag := "-fno-tree-loop-vectorize") not in (_flags := os.environ.get("PYOP2_CFLAGS", "")):
    os.environ["PYOP2_CFLAGS"] = f"{_flags} {_flag}".strip()

# Firedrake keeps its finished kernels, so Loopy's cache of their stages only costs time.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
