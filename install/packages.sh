# shellcheck shell=bash disable=SC2154 # $here and $python are set in setup.sh
# What is installed, and at which version. Every route reads environment.yml and the two locks.

# The packages that environment.yml asks for, from the line that matches $1 on.
conda_specs() {
    sed -n "/${1:-^dependencies:}/,/^variables:/s/^  - \([^ ]*\).*/\1/p" "$here/../environment.yml"
}

names() {
    sed 's/[<=>].*//'
}

locked() {
    grep -v '^#' "$here/$1.lock"
}

# Turns conda-forge's names into PyPI's, where they differ.
pypi_names() {
    sed -E 's/^python-(gmsh|build)\b/\1/; s/^matplotlib-base/matplotlib/'
}

# The tests read Arrow-backed tables, and conda-forge's pyarrow does not fit this environment.
pypi_tools=(pyarrow)

# What the package, its notebooks and its tests need beside Firedrake.
tools() {
    conda_specs '# The package' | names
    printf '%s\n' "${pypi_tools[@]}"
}

# The locks as pip's constraints, for the conda packages named on standard input too.
pins() {
    local patterns
    patterns=$(sed 's/.*/^&=/')
    locked pypi
    locked conda | grep -e "$patterns" | pypi_names
}

supported_firedrake() {
    sed -n 's/^firedrake==\([0-9]*\.[0-9]*\).*/\1/p' "$here/pypi.lock"
}

pip_locked() {
    "$python" -m pip install --constraint "$state/pins.txt" "$@"
}

pip_newest() {
    echo "firedrake==$(supported_firedrake).*" >"$state/supported.txt"
    "$python" -m pip install --constraint "$state/supported.txt" "$@"
}

pip_install() {
    locked_or_else pip_locked pip_newest "$@"
}

# Light optimisation is enough for Cython glue, and compiles several times faster.
# pip's cache does not know what a wheel was compiled against.
compile() {
    CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" pip_install --no-cache-dir "$@"
}

# compile_h5py HDF5_DIR REQUIREMENT. Build isolation would compile an old mpi4py, in over 20 GB.
compile_h5py() {
    CC=mpicc HDF5_MPI=ON HDF5_DIR=$1 \
        compile --no-build-isolation --no-binary h5py --force-reinstall --no-deps "$2"
}

# These go first because some of them need the build isolation that Firedrake cannot have.
compile_firedrakes_libraries() {
    compile islpy loopy firedrake-rtree libsupermesh petsctools rtree "$@"
}

compile_firedrake() {
    "$python" -m pip uninstall --yes firedrake
    # The C files that Firedrake ships do not compile against NumPy 2.4.
    CYTHON_FORCE_REGEN=1 CC=mpicc CXX=mpicxx compile --no-build-isolation firedrake
}

# The last step of a build: one kernel tries the compiler, MPI and PETSc together.
check_firedrake() {
    "$python" -I -c 'import firedrake as fd, gmsh, h5py
assert h5py.get_config().mpi, "h5py was built without MPI"
assert abs(fd.assemble(1 * fd.dx(fd.UnitSquareMesh(1, 1))) - 1) < 1e-12'
}

# The environment works without this, so a failure only costs the first solve its speed.
compile_common_kernels() {
    PYTHONPATH=$here/.. "$python" "$here/warm_up.py" ||
        tell "could not compile the common kernels, so a first solve will; see $log"
}

# A build must see its own compilers, MPI and PETSc, whatever the user's shell has loaded.
forget_other_builds() {
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR HDF5_DIR OPAL_PREFIX OMPI_CC OMPI_CXX OMPI_FC \
        CC CXX FC CFLAGS CXXFLAGS CPPFLAGS LDFLAGS CPATH C_INCLUDE_PATH CPLUS_INCLUDE_PATH \
        LIBRARY_PATH PKG_CONFIG_PATH PYTHONHOME PIP_USER PIP_TARGET PIP_PREFIX \
        PIP_REQUIRE_VIRTUALENV
    export PYTHONNOUSERSITE=1
}

# Open MPI's compiler wrappers and PETSc's list of flags split a path at each space.
refuse_spaces() {
    [[ $1 != *[[:space:]]* ]] ||
        fail "Open MPI and PETSc cannot work from '$1', which has a space in it." "$2"
}
