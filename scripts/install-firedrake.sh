#!/usr/bin/env bash
# Install Firedrake into FOLDER: with a conda MANAGER, or else from source on Debian 12.
# A step leaves a stamp only once it has succeeded, so an interrupted installation resumes.
set -euo pipefail

folder=${1:?usage: install-firedrake.sh FOLDER [MANAGER]}
manager=${2:-}
checkout=$(cd "$(dirname "$0")/.." && pwd)
firedrake_version=2026.10.0
petsc_version=3.26.0

# A wheel in pip's cache may have been linked with another environment's libraries.
pip_install() { "$prefix/bin/python" -m pip install --no-cache-dir "$@"; }

conda_packages() {
  rm -rf "$prefix"
  # The file's channel comes first, so no other supplies a package. Some condas refuse nodefaults.
  export CONDA_CHANNEL_PRIORITY=strict
  "$manager" env create --yes --prefix "$prefix" --file "$checkout/environment.yml"
}

system_packages() {
  local as_root=()
  [ "$(id -u)" -eq 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
    build-essential cmake gfortran git ninja-build pkg-config python3-dev python3-venv \
    openmpi-bin libopenmpi-dev libhwloc-dev libhdf5-openmpi-dev zlib1g-dev \
    libopenblas-dev libscalapack-openmpi-dev libsuitesparse-dev \
    libmetis-dev libptscotch-dev libmumps-dev libmumps-ptscotch-dev
}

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

slepc() {
  pip_install --no-build-isolation "slepc==$petsc_version"
  pip_install --no-build-isolation "slepc4py==$petsc_version"
}

build_tools() {
  pip_install firedrake-rtree libsupermesh mpi4py petsctools pkgconfig pybind11 rtree
}

# h5py must link the same MPI and HDF5 as PETSc, which neither its wheels nor conda-forge's do.
h5py() (
  export CC=mpicc HDF5_MPI=ON "${hdf5_location?}"
  pip_install --no-build-isolation --no-binary h5py h5py
)

# Each of the two compiles on one core. A pipeline runs both at once, and Ctrl-C ends both.
h5py_and_firedrake() {
  h5py >&2 | pip_install --no-build-isolation --no-deps "firedrake==$firedrake_version"
}

extras() { pip_install "firedrake[check,netgen,vtk]==$firedrake_version" matplotlib; }

complete() { "$prefix/bin/python" -c "import firedrake, slepc4py.SLEPc"; }

advice() {
  case $1 in
    conda_packages) echo "Check that $manager is recent, and that it can reach conda-forge." ;;
    system_packages) echo "Check that you may use sudo, and that apt-get can reach Debian." ;;
    complete) echo "If the log names a missing library, delete $folder to start afresh." ;;
    *) echo "Check that pip can reach PyPI, and that 6 GB of disk and 4 GB of memory are free." ;;
  esac
}

report_failure() {
  tail -n 15 "$log"
  echo
  echo "The step $step failed. Its log is $log"
  echo "$(advice "$step") Then run the same command, which resumes at this step."
}

mkdir -p "$folder/stamps" "$folder/logs"
# Two installations into one folder would corrupt it.
exec 9>"$folder/stamps/lock"
flock --nonblock 9 || { echo "Waiting for another installation into $folder." && flock 9; }
[ -e "$folder/stamps/complete" ] && exit 0

unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH
if [ -n "$manager" ]; then
  prefix=$folder/env
  steps=(conda_packages)
  hdf5_location=HDF5_DIR=$prefix
  export PETSC_DIR=$prefix
  echo "Installing Firedrake $firedrake_version on conda-forge's PETSc, in about 5 minutes, once."
elif command -v apt-get >/dev/null; then
  prefix=$folder
  steps=(system_packages environment petsc petsc4py slepc)
  hdf5_location=HDF5_PKGCONFIG_NAME=hdf5-openmpi
  echo "With micromamba, mamba or conda on the path, this would take 5 minutes and need no root."
  echo "Building PETSc and Firedrake $firedrake_version from source, in about 40 minutes, once."
else
  echo "There is no Firedrake here, and no way to install it. Put micromamba, mamba or conda on" \
    "the path, or activate a Firedrake from firedrakeproject.org. Then run this again." >&2
  exit 1
fi
echo "It goes into $folder. If it is interrupted, run it again to resume."

export PATH=$prefix/bin:$PATH PYTHONNOUSERSITE=1 OMP_NUM_THREADS=1
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
trap 'report_failure >&2' ERR
for step in "${steps[@]}" build_tools h5py_and_firedrake extras complete; do
  [ -e "$folder/stamps/$step" ] && continue
  log=$folder/logs/$step.log
  echo "[$((SECONDS / 60)) min] $step"
  ("$step") >"$log" 2>&1
  touch "$folder/stamps/$step"
done
