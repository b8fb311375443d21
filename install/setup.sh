# shellcheck shell=bash disable=SC2034,SC2154
# Finds or makes a Python environment with Firedrake. Sourced by ../run; set_up sets $python.

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${STOKES_DARCY_HOME:-${XDG_CACHE_HOME:-$HOME/.cache}/stokes-darcy}
[[ $cache == /* ]] || cache=$PWD/$cache
# shellcheck source=install/steps.sh
source "$here/steps.sh"
# shellcheck source=install/packages.sh
source "$here/packages.sh"
# shellcheck source=install/conda.sh
source "$here/conda.sh"
# shellcheck source=install/debian.sh
source "$here/debian.sh"

# Prints the version of PYTHON's Firedrake, if it has a real one: not just a folder of that name.
firedrake_version() {
    "$1" -c 'import importlib.metadata as m, importlib.util as u, os, sys
sys.path[:] = [path for path in sys.path if path not in ("", os.getcwd())]
assert u.find_spec("firedrake").origin and u.find_spec("petsc4py").origin
print(m.version("firedrake"))' 2>/dev/null
}

has_supported_firedrake() {
    local found supported
    supported=$(supported_firedrake)
    found=$(firedrake_version "$1") || return 1
    if [[ $found. != "$supported".* ]]; then
        echo "run: $1 has Firedrake $found, and only $supported is supported, so it is not used"
        return 1
    fi
    found=$("$1" -P -c 'import firedrake' 2>&1) && return
    echo "run: the Firedrake of $1 does not import, so it is not used: $(tail -n 1 <<<"$found")"
    return 1
}

# has_packages PYTHON NAME..., where a name may have a least major version, as in "pandas>=3".
has_packages() {
    "$1" -c 'import importlib.metadata as m, sys
for name, _, least in (wanted.partition(">=") for wanted in sys.argv[1:]):
    found = m.version(name)
    assert not least or int(found.partition(".")[0]) >= int(least)' "${@:2}" 2>/dev/null
}

# venv_over PYTHON FOLDER: a venv that sees PYTHON's packages, even if that is a venv itself.
venv_over() {
    local site='import site; print(site.getsitepackages()[0])'
    "$1" -m venv --without-pip "$2"
    # Not the standard library: pip would then hide it from a build.
    "$1" -c 'import sys; print(*filter(None, sys.path), sep="\n")' | "$2/bin/python" -I -c 'import sys
for path in sys.stdin.read().splitlines():
    if path not in sys.path: print(f"import site; site.addsitedir({path!r})")' >"$2/firedrake.pth"
    mv "$2/firedrake.pth" "$("$2/bin/python" -c "$site")"
    has_packages "$2/bin/python" pip || "$2/bin/python" -m ensurepip
}

# Tools that the user's Firedrake lacks go into a venv on top of it, so theirs is not changed.
build_overlay() {
    venv_over "$python" "$state"
    "$state/bin/python" -m pip install "$@"
}

use_existing_firedrake() {
    local wanted
    python=$1
    echo "run: using the Firedrake that $python imports"
    mapfile -t wanted < <({ tools; conda_specs '# The package' | grep '>='; } | pypi_names)
    state=$cache/overlay-$(echo "$python ${wanted[*]}" | fingerprint)
    has_packages "$python" "${wanted[@]}" && return
    use_state "$state"
    step overlay "adding the notebook and test tools beside your Firedrake" build_overlay "${wanted[@]}"
    python=$state/bin/python
}

set_up() {
    local found active manager
    export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1} OPENBLAS_NUM_THREADS=${OPENBLAS_NUM_THREADS:-1}
    ((EUID)) || export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    found=$(type -P python3 || true)
    active=${found%/bin/python3}
    # An environment that this script has worked on is judged by its steps, not by an import.
    if [[ -n $found && ! -d $active/var/stokes-darcy ]] && has_supported_firedrake "$found"; then
        use_existing_firedrake "$found"
    else
        # Open MPI takes a second to look for fast networks, so only `./run mpi` lets it.
        export OMPI_MCA_pml=${OMPI_MCA_pml:-ob1}
        [[ ${command:-} == mpi ]] || export OMPI_MCA_btl=${OMPI_MCA_btl:-self,vader,tcp}
        if [[ -n $found ]] && is_made_from_environment_file "$active"; then
            use_active_environment "$active"
        elif manager=$(find_manager); then
            use_manager "$manager"
        else
            use_debian
        fi
    fi
    exec 9>&-
    PATH=$(dirname "$python"):$PATH
}

set_up_peers() {
    # Without OpenBLAS, FreeFEM++ would factorise with the slow reference BLAS.
    need_debian_packages freefem++ libfreefem++ libopenblas0
    # In a folder of its own: nothing but the benchmark sees it.
    step irksome "installing Irksome" \
        "$python" -m pip install --no-deps --upgrade --target "$state/peers" Irksome==2026.0.0
    # NGSolve finds its libraries only in a proper environment.
    step ngsolve "installing NGSolve" install_ngsolve
    PYTHONPATH=$PYTHONPATH:$state/peers
    python=$state/ngsolve/bin/python PATH=$state/ngsolve/bin:$PATH
}

install_ngsolve() {
    venv_over "$python" "$state/ngsolve"
    "$state/ngsolve/bin/python" -m pip install ngsolve==6.2.2608 mkl==2026.2.2 # for PARDISO
}

set_up_docs() {
    local name manager
    name=docs-$(locked docs | fingerprint)
    # Your own Firedrake may have needed nothing of ours so far.
    mkdir -p "$state"
    step "$name" "installing Sphinx" install_sphinx "$state/$name"
    python=$state/$name/bin/python
    # With its own copy of MathJax, the site typesets its formulas without a network.
    if manager=$(find_manager); then
        prefix=$state/mathjax step mathjax "installing MathJax" create mathjax=3.2.2
        export STOKES_DARCY_MATHJAX=$state/mathjax/lib/mathjax/es5
    fi
}

install_sphinx() {
    venv_over "$python" "$1"
    "$1/bin/python" -m pip install --requirement "$here/docs.lock"
}
