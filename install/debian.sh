# shellcheck shell=bash disable=SC2034,SC2154 # it shares its variables with setup.sh
# PETSc and Firedrake from PyPI, built against Debian's libraries: the route without conda.

debian_packages=(
    build-essential ca-certificates gfortran pkg-config python3-dev python3-venv zlib1g-dev
    libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-dev
    libscalapack-openmpi-dev libptscotch-dev libscotch-dev libmetis-dev libsuitesparse-dev
    # The gmsh wheel links to these even when it opens no window.
    libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1
)

hdf5_dir() {
    echo "/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi"
}

build_venv() {
    /usr/bin/python3 -m venv "$state"
    pip_install --upgrade pip setuptools wheel numpy Cython patchelf pkgconfig pybind11 mpi4py
}

build_petsc() {
    local hdf5 options
    hdf5=$(hdf5_dir)
    # No hypre: Debian 12's is too old for this PETSc.
    options=(
        --with-fortran-bindings=0 --with-x=0 --with-cudac=0
        # nproc obeys OMP_NUM_THREADS, which set_up has made 1.
        "--with-make-np=$(env -u OMP_NUM_THREADS nproc)" --with-make-load=100
        --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2
        --with-blaslapack-lib=-lopenblas --with-zlib=1
        --with-hdf5-include=/usr/include/hdf5/openmpi
        "--with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]"
        --with-scalapack-lib=-lscalapack-openmpi
        --with-metis-include=/usr/include --with-metis-lib=-lmetis
        --with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libscotch.so,libscotcherr.so]"
        --with-mumps-include=/usr/include
        "--with-mumps-lib=[libdmumps.so,libsmumps.so,libcmumps.so,libzmumps.so,libmumps_common.so,libpord.so]"
        --with-suitesparse-include=/usr/include/suitesparse
        "--with-suitesparse-lib=[libspqr.so,libumfpack.so,libklu.so,libcholmod.so,libbtf.so,libccolamd.so,libcolamd.so,libcamd.so,libamd.so,libsuitesparseconfig.so]"
    )
    # pip's wheel cache ignores these options, and could hand back another PETSc.
    PETSC_CONFIGURE_OPTIONS="${options[*]}" pip_install --no-cache-dir --verbose petsc
}

need_debian_packages() {
    local package missing=() as_root=()
    command -v dpkg-query >/dev/null || {
        echo "run: not a Debian system; assuming that it has the equivalent of: $*"
        return
    }
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID)); then
        echo "run: root is needed to install: ${missing[*]}"
        { command -v sudo >/dev/null && sudo -v; } ||
            fail "cannot become root. Have an administrator run this, then try again:" \
                "apt-get update && apt-get install --no-install-recommends ${missing[*]}"
        as_root=(sudo)
    fi
    rm -f "$state/done/debian"
    step debian "installing ${#missing[@]} Debian packages" apt_install
}

apt_install() {
    # One unreachable third-party source should not stop the install.
    "${as_root[@]}" apt-get update || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive dpkg --configure -a
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install --yes --no-install-recommends "${missing[@]}"
}

# Sets $ID and $VERSION_ID, and refuses a system that the build cannot work on.
check_system() {
    local ID_LIKE='' PRETTY_NAME
    ID='' VERSION_ID='' PRETTY_NAME=$(uname -s)
    # shellcheck source=/dev/null
    [[ -r $1 ]] && source "$1"
    [[ $ID == debian && $VERSION_ID =~ ^1[23]$ ]] && return
    [[ " $ID $ID_LIKE " =~ \ (debian|ubuntu)\  ]] ||
        fail "without conda, Firedrake is built only on Debian, and this is $PRETTY_NAME." \
            "Put micromamba, mamba or conda on the PATH, which needs no root, and try again." \
            "Or activate an environment that has Firedrake $(supported_firedrake)."
    untested="the build is tested on Debian 12 and 13, and is untested on $PRETTY_NAME; trying it"
}

use_debian() {
    local ID VERSION_ID untested='' compiled pinned
    check_system /etc/os-release
    compiled=$(printf '%s\n' cython h5py mpi4py numpy petsc petsc4py | pins)
    state=$cache/debian-$(echo "$compiled $ID $VERSION_ID $(uname -m)" | fingerprint)
    echo "run: found no micromamba, mamba or conda, so using the Debian build in $state"
    refuse_spaces "$cache" "Set STOKES_DARCY_HOME to a folder without one."
    python=$state/bin/python PATH=$state/bin:/usr/bin:/bin:/usr/sbin:/sbin:$PATH
    forget_other_builds
    use_state "$state"
    [[ -z $untested || -e $state/done/check ]] || echo "run: $untested"
    pinned=$({ echo "$compiled"; tools | pins; } | sort -u)
    echo "$pinned" >"$state/pins.txt"

    need_debian_packages "${debian_packages[@]}"
    step venv "[1/9] making the Python environment" build_venv
    step petsc "[2/9] compiling PETSc, the longest step" build_petsc
    step petsc4py "[3/9] compiling petsc4py" compile --no-build-isolation petsc4py
    step h5py "[4/9] compiling h5py" compile_h5py "$(hdf5_dir)" h5py
    step libraries "[5/9] installing Firedrake's libraries" compile_firedrakes_libraries
    step firedrake "[6/9] compiling Firedrake" compile_firedrake
    # Keyed by content and kept single, so that clones with other pins put theirs back.
    pinned=tools-$(fingerprint <<<"$pinned")
    [[ -e $state/done/$pinned ]] || rm -f "$state"/done/tools-*
    # shellcheck disable=SC2046 # one word for each name
    step "$pinned" "[7/9] installing the notebook and test tools" pip_install $(tools | pypi_names)
    step check "[8/9] trying it" check_firedrake
    step kernels "[9/9] compiling the common kernels, so that a first solve is quick" compile_common_kernels
}
