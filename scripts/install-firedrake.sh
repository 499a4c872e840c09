#!/usr/bin/env bash
# Install Firedrake into FOLDER: with a conda MANAGER, or else from source on Debian 12.
# A step leaves a stamp only once it has succeeded, so an interrupted installation resumes.
set -euo pipefail

folder=${1:?usage: install-firedrake.sh FOLDER [MANAGER]}
manager=${2:-}
. "$(dirname "$0")/common.sh"
firedrake_version=2026.10.0
petsc_version=3.26.0
gigabytes=4

# A wheel in pip's cache may have been linked with another environment's libraries.
pip_install() { "$prefix/bin/python" -m pip install --no-cache-dir "$@"; }

conda_packages() {
  rm -rf "$prefix"
  # The file's channel comes first, so no other supplies a package. Some condas refuse nodefaults.
  export CONDA_CHANNEL_PRIORITY=strict
  "$manager" env create --yes --prefix "$prefix" --file "$checkout/environment.yml"
  touch "$folder/stamps/compiler"
}

# Replace the compilers of an installation that was made before environment.yml pinned them.
compiler() {
  "$manager" install --yes --prefix "$prefix" --override-channels --channel conda-forge \
    $(grep -oE '[a-z]+-compiler=[0-9.]+' "$checkout/environment.yml")
  rm -rf "$prefix/.cache/pyop2"
  complete
}

system_packages() {
  local as_root=env
  [ "$(id -u)" -eq 0 ] || as_root=sudo
  $as_root apt-get update -qq
  $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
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
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 "--with-make-np=$(getconf _NPROCESSORS_ONLN)"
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

# Firedrake's build uses the first three, and sets them no upper bound.
build_tools() {
  pip_install "firedrake-rtree==2026.3.*" "libsupermesh==2026.3.*" "petsctools==2026.1.*" \
    mpi4py pkgconfig pybind11 rtree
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

complete() {
  [ -z "$manager" ] || use_conda_compilers
  PYTHONPATH=$checkout "$prefix/bin/python" -c "import firedrake, slepc4py.SLEPc, sys
from firedrake_dwr.algebra.soundness import compiler_fault
sys.exit(compiler_fault())"
}

advice() {
  case $1 in
    conda_packages | compiler) echo "Check that $manager is recent, and that it can reach conda-forge." ;;
    system_packages) echo "Check that you may use sudo, and that apt-get can reach Debian." ;;
    complete) echo "Do as the log says, or if it names a missing library, delete $folder." ;;
    *) echo "If the log names no cause, check that pip can reach PyPI and 4 GB of memory are free." ;;
  esac
}

report_failure() {
  tail -n 15 "$log"
  echo
  echo "The step $step failed. Its log is $log"
  echo "$(advice "$step") Then run the same command, which resumes at this step."
}

refuse() {
  echo "Firedrake cannot be installed." "$@" >&2
  exit 1
}

check_folder() {
  local elsewhere="Set XDG_CACHE_HOME to another folder, and run this again." free
  case $folder in
    *[[:space:]\'\"\\\$\`\&\|\;:,\#\*\?\(\)\<\>]*)
      refuse "The compilers cannot work in \"$folder\", whose path holds a space or punctuation." \
        "$elsewhere" ;;
  esac
  mkdir -p "$folder/stamps" "$folder/logs" && [ -w "$folder/stamps" ] ||
    refuse "You may not write to $folder. $elsewhere"
  [ -e "$prefix/bin" ] && return
  read -r _ _ _ free _ <<<"$(df -Pk "$folder" 2>/dev/null | tail -n 1)"
  [ -z "$free" ] || [ "$free" -ge $((gigabytes * 1024 * 1024)) ] ||
    refuse "It needs $gigabytes GB of disk space, but $folder has $((free / 1024)) MB. $elsewhere"
}

check_conda() {
  command -v "$manager" >/dev/null || refuse "Put micromamba, mamba or conda on the path."
  case $OSTYPE in
    linux*) ;;
    darwin*) xcode-select -p >/dev/null || refuse "It needs Apple's tools: xcode-select --install" ;;
    *) refuse "It runs on Linux and macOS, not on $OSTYPE. On Windows, use WSL." ;;
  esac
}

check_source_build() {
  local instead="Put micromamba, mamba or conda on the path, or activate a Firedrake from"
  instead="$instead firedrakeproject.org. Then run this again."
  command -v apt-get >/dev/null || refuse "There is neither conda nor apt-get. $instead"
  local python
  python=$(python3 --version 2>/dev/null) || python="no python3"
  case $python in
    "Python 3.1"[1-9].* | "Python 3."[2-9][0-9].*) ;;
    *) refuse "It needs Python 3.11 or later, and found $python. $instead" ;;
  esac
  [ "$(id -u)" -eq 0 ] || command -v sudo >/dev/null ||
    refuse "A build from source needs root or sudo, for apt-get. $instead"
}

# Two installations into one folder would corrupt it.
take_lock() {
  local owner is_told=
  until (set -C && echo $$ >"$lock") 2>/dev/null; do
    if read -r owner <"$lock" && ! kill -0 "$owner" 2>/dev/null; then
      rm -f "$lock"
    else
      [ -n "$is_told" ] || echo "Waiting for another installation. If none runs, delete $lock"
      is_told=1
      sleep 1
    fi
  done
  trap 'rm -f "$lock"' EXIT
}

case $folder in /*) ;; *) folder=$PWD/$folder ;; esac
lock=$folder/stamps/owner
unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH
if [ -n "$manager" ]; then
  check_conda
  prefix=$folder/env
  steps="conda_packages build_tools h5py_and_firedrake extras compiler complete"
  hdf5_location=HDF5_DIR=$prefix
  export PETSC_DIR=$prefix
  plan="Installing Firedrake $firedrake_version on conda-forge's PETSc, in about 5 minutes, once."
else
  check_source_build
  prefix=$folder
  steps="system_packages environment petsc petsc4py slepc"
  steps="$steps build_tools h5py_and_firedrake extras complete"
  hdf5_location=HDF5_PKGCONFIG_NAME=hdf5-openmpi
  plan="With micromamba, mamba or conda on the path, this would take 5 minutes and need no root.
Building PETSc and Firedrake $firedrake_version from source, in about 40 minutes, once."
fi
check_folder
take_lock
if [ -e "$folder/stamps/complete" ]; then
  [ -n "$manager" ] && [ ! -e "$folder/stamps/compiler" ] || exit 0
  steps=compiler
  plan="Replacing the compiler by GCC 14, since later ones get some kernels wrong."
fi
echo "$plan"
echo "It goes into $folder. If it is interrupted, run it again to resume."

export PATH=$prefix/bin:$PATH PYTHONNOUSERSITE=1
# In Bash 3.2 a subshell's failure does not end the script, and after `||` it ignores `set -e`.
set +e
for step in $steps; do
  [ -e "$folder/stamps/$step" ] && continue
  log=$folder/logs/$step.log
  echo "[$((SECONDS / 60)) min] $step"
  (set -e; "$step") >"$log" 2>&1
  [ $? -eq 0 ] || { report_failure >&2; exit 1; }
  touch "$folder/stamps/$step"
done
