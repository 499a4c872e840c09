#!/usr/bin/env bash
# Run COMMAND with Firedrake, this checkout and the EXTRAS of setup.cfg (such as "test,plot").
# The active Python serves if it has Firedrake. Otherwise Firedrake is installed once, into a cache.
set -euo pipefail

extras=${1:?usage: with-firedrake.sh EXTRAS COMMAND...}
shift
checkout=$(cd "$(dirname "$0")/.." && pwd)
from_source=${XDG_CACHE_HOME:-$HOME/.cache}/firedrake_dwr/firedrake-2026.10
from_conda=$from_source-conda

export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
# Let Open MPI start as root, as in a container, and with more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_MCA_mpi_yield_when_idle=1
export OMPI_MCA_hwloc_base_binding_policy=none
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

has_firedrake() {
  python3 - 2>/dev/null <<'PYTHON'
from importlib.metadata import version

import firedrake
from packaging.version import Version

raise SystemExit(Version(version("firedrake")).release < (2026, 10))
PYTHON
}

requirements() {
  python3 - "$checkout/setup.cfg" "$extras" <<'PYTHON'
import configparser
import sys

setup = configparser.ConfigParser()
setup.read(sys.argv[1])
for extra in sys.argv[2].split(","):
    print(setup["options.extras_require"][extra].strip())
PYTHON
}

is_finished() { [ -e "$1/stamps/complete" ]; }

install() {
  local manager
  for manager in micromamba mamba conda; do
    if command -v "$manager" >/dev/null; then
      bash "$checkout/scripts/install-firedrake.sh" "$from_conda" "$manager"
      return
    fi
  done
  bash "$checkout/scripts/install-firedrake.sh" "$from_source"
}

if ! has_firedrake; then
  is_finished "$from_conda" || is_finished "$from_source" || install
  # These would point the cached Firedrake at another PETSc.
  unset PETSC_DIR PETSC_ARCH SLEPC_DIR
  prefix=$from_source
  if is_finished "$from_conda"; then
    prefix=$from_conda/env
    # PyOP2 does not know conda's compilers by their long names, and would link without -shared.
    export OMPI_CC=gcc OMPI_CXX=g++ PYTHONNOUSERSITE=1
    # On one machine, Open MPI need not look for a network, and complain if it finds none.
    export OMPI_MCA_btl=${OMPI_MCA_btl:-self,sm}
  fi
  export PATH=$prefix/bin:$PATH
fi

# pip leaves alone what is already there, and then needs no network.
listed=$(requirements)
mapfile -t packages <<<"$listed"
echo "Using $(command -v python3), and installing any that it lacks of: ${packages[*]}" >&2
python3 -m pip install -qq --disable-pip-version-check "${packages[@]}"

export PYTHONPATH=$checkout${PYTHONPATH:+:$PYTHONPATH}
exec "$@"
