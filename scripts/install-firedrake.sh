#!/usr/bin/env bash
# Build Firedrake into the virtual environment PREFIX, on Debian 12.
# A step leaves a stamp only once it has succeeded, so an interrupted build resumes.
set -euo pipefail

prefix=${1:?usage: install-firedrake.sh PREFIX}
firedrake_version=2026.10.0
petsc_version=3.26.0
stamps=$prefix/stamps

system_packages() {
  local as_root=()
  [ "$(id -u)" -eq 0 ] || as_root=(sudo)
  if ! command -v apt-get >/dev/null; then
    echo "This script needs Debian's apt-get. Install Firedrake as firedrakeproject.org" \
      "describes, activate its environment and run make again." >&2
    return 1
  fi
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
    build-essential cmake gfortran git ninja-build pkg-config python3-dev python3-venv \
    openmpi-bin libopenmpi-dev libhwloc-dev libhdf5-openmpi-dev zlib1g-dev \
    libopenblas-dev libscalapack-openmpi-dev libsuitesparse-dev \
    libmetis-dev libptscotch-dev libmumps-dev libmumps-ptscotch-dev
}

pip_install() { "$prefix/bin/python" -m pip install --quiet "$@"; }

environment() {
  python3 -m venv "$prefix"
  pip_install --upgrade pip wheel "setuptools>=77.0.3" Cython numpy patchelf
}

# Debian 12's hypre is too old for this PETSc, so algebraic multigrid is GAMG.
petsc() {
  local libraries hdf5 scotch
  libraries=/usr/lib/$(gcc -dumpmachine)
  hdf5=$libraries/hdf5/openmpi
  scotch=$(printf "$libraries/lib%s.so," ptesmumps ptscotch ptscotcherr esmumps scotch scotcherr)
  local options=(
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 "--with-make-np=$(nproc)"
    --with-cuda=0 --with-cudac=0 --with-fortran-bindings=0 --with-x=0
    --with-metis=1 --with-mumps=1 --with-suitesparse=1 --with-zlib=1
    --with-scalapack-lib=-lscalapack-openmpi
    --with-hdf5-include=/usr/include/hdf5/openmpi
    "--with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]"
    --with-ptscotch-include=/usr/include/scotch "--with-ptscotch-lib=[${scotch%,}]"
  )
  PETSC_CONFIGURE_OPTIONS="${options[*]}" pip_install --no-build-isolation "petsc==$petsc_version"
}

petsc4py() { pip_install --no-build-isolation "petsc4py==$petsc_version"; }

# h5py must link the same MPI and HDF5 as PETSc, which its wheels do not.
h5py() {
  pip_install firedrake-rtree libsupermesh mpi4py petsctools pkgconfig pybind11 rtree
  CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
    pip_install --no-build-isolation --no-binary h5py h5py
}

firedrake() {
  pip_install --no-build-isolation --no-deps "firedrake==$firedrake_version"
  pip_install "firedrake[check,netgen,vtk]==$firedrake_version" matplotlib
}

complete() { "$prefix/bin/python" -c "import firedrake"; }

mkdir -p "$stamps"
# Two builds into one folder would corrupt it.
exec 9>"$stamps/lock"
flock 9
[ -e "$stamps/complete" ] && exit 0

echo "Installing Firedrake $firedrake_version into $prefix:"
echo "compilers, MPI and solver libraries through apt-get, then PETSc $petsc_version from source."
echo "This takes about 25 minutes on two cores, once. If it is interrupted, run it again to resume."

export PATH=$prefix/bin:$PATH OMP_NUM_THREADS=1
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
for step in system_packages environment petsc petsc4py h5py firedrake complete; do
  [ -e "$stamps/$step" ] && continue
  echo "[$((SECONDS / 60)) min] $step"
  "$step"
  touch "$stamps/$step"
done
