# shellcheck shell=bash disable=SC2034,SC2154 # it shares its variables with setup.sh
# Firedrake on conda-forge's PETSc, in an environment that holds what environment.yml lists.

find_manager() {
    type -P micromamba || type -P mamba || type -P conda ||
        # Their shell hooks define a function, and leave the program itself off the PATH.
        type -P "${MAMBA_EXE:-}" || type -P "${CONDA_EXE:-}"
}

# installed PREFIX NAME...: prints name-version-build of each, and fails if one is missing.
installed() {
    local name files
    for name in "${@:2}"; do
        files=("$1/conda-meta/$name"-[0-9]*.json)
        [[ -e ${files[0]} ]] || return 1
        basename "${files[0]}" .json
    done
}

is_made_from_environment_file() {
    # shellcheck disable=SC2046 # one word for each name
    installed "$1" $(conda_specs | names) >/dev/null
}

create() {
    rm -rf "$prefix" # what an interrupted try left; its downloads are kept
    # These keep the manager out of the user's own caches and list of environments.
    CONDA_PKGS_DIRS=$cache/conda/pkgs MAMBA_ROOT_PREFIX=$cache/conda \
        CONDA_REGISTER_ENVS=false MAMBA_REGISTER_ENVS=false \
        "$manager" create --yes --prefix "$prefix" --override-channels --channel conda-forge "$@"
}

create_locked() {
    local specs
    # The lock has the versions, and environment.yml the variants: real scalars, and Open MPI.
    mapfile -t specs < <(locked conda | awk 'NR == FNR {build[$1] = $3; next}
        {print $0 (build[$1] ? "=" build[$1] : "")}' FS== <(conda_specs) FS=== -)
    create "${specs[@]}"
}

create_newest() {
    local specs
    mapfile -t specs < <(conda_specs)
    create "${specs[@]}"
}

add_startup() {
    local site
    site=$("$python" -c 'import site; print(site.getsitepackages()[0])')
    cp "$here/startup.py" "$site/_stokes_darcy_startup.py"
    echo "import _stokes_darcy_startup" >"$site/stokes_darcy_startup.pth"
    # With PyOP2's own flags. GCC passes over a precompiled header that does not fit its machine.
    printf '#include <%s.h>\n' complex math petsc >"$prefix/include/firedrake_kernels.h"
    "$prefix/bin/gcc" -fPIC -std=gnu11 -march=native -O2 -ffast-math -pthread -I"$prefix/include" \
        -x c-header "$prefix/include/firedrake_kernels.h"
}

# Builds what conda-forge lacks into the environment at $prefix.
finish_conda_environment() {
    local against
    python=$prefix/bin/python PATH=$prefix/bin:$PATH
    forget_other_builds
    # If conda replaces one of these, what was compiled against it is compiled again.
    against=$(installed "$prefix" h5py hdf5 mpi4py numpy openmpi petsc petsc4py python)
    use_state "$prefix/var/stokes-darcy/$({ echo "$against"; locked pypi; } | fingerprint)"
    [[ -e $state/done/check ]] || locked pypi >"$state/pins.txt"
    step "startup-$(fingerprint <"$here/startup.py")" "[2/7] setting Firedrake's variables" add_startup
    step h5py "[3/7] compiling h5py for MPI" \
        compile_h5py "$prefix" "h5py==$(installed "$prefix" h5py | cut -d- -f2)"
    step libraries "[4/7] installing Firedrake's libraries" compile_firedrakes_libraries "${pypi_tools[@]}"
    step firedrake "[5/7] compiling Firedrake" compile_firedrake
    step check "[6/7] trying it" check_firedrake
    step kernels "[7/7] compiling the common kernels, so that a first solve is quick" compile_common_kernels
}

use_active_environment() {
    prefix=$1
    echo "run: using the conda environment $prefix"
    refuse_spaces "$prefix" "Create the environment elsewhere: conda env create --prefix FOLDER -f environment.yml"
    finish_conda_environment
    # The environments in the cache serve every clone, so none is installed there.
    if [[ ${command:-} == setup && ! -e $prefix/../done/packages ]]; then
        step "clone-$(fingerprint <<<"$here")" "installing this clone as an editable package" \
            "$python" -m pip install --no-deps --no-build-isolation --editable "$here/.."
    fi
}

use_manager() {
    local manager=$1 folder
    folder=$cache/conda-$({ conda_specs; locked conda; locked pypi; uname -m; } | fingerprint)
    prefix=$folder/env
    echo "run: using $(basename "$manager"), with the environment $prefix"
    refuse_spaces "$cache" "Set STOKES_DARCY_HOME to a folder without one."
    use_state "$folder"
    [[ -x $prefix/bin/python ]] || rm -f "$state/done/packages"
    step packages "[1/7] installing conda-forge's packages (the whole set-up takes minutes, once)" \
        locked_or_else create_locked create_newest
    finish_conda_environment
}
