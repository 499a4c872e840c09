#!/usr/bin/env bash
# Run COMMAND with Firedrake, this checkout and the EXTRAS of setup.cfg (such as "test,plot").
# The active Python serves if it has Firedrake. Otherwise Firedrake is built once, into a cache.
set -euo pipefail

extras=${1:?usage: with-firedrake.sh EXTRAS COMMAND...}
shift
checkout=$(cd "$(dirname "$0")/.." && pwd)
prefix=${XDG_CACHE_HOME:-$HOME/.cache}/firedrake_dwr/firedrake-2026.10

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

if ! has_firedrake; then
  [ -e "$prefix/stamps/complete" ] || echo "The active Python has no Firedrake 2026.10 or later."
  bash "$checkout/scripts/install-firedrake.sh" "$prefix"
  export VIRTUAL_ENV=$prefix PATH=$prefix/bin:$PATH
  # These would point the cached build at another PETSc.
  unset PETSC_DIR PETSC_ARCH
fi

# pip leaves alone what is already there, and then needs no network.
listed=$(requirements)
mapfile -t packages <<<"$listed"
echo "Using $(command -v python3), and installing any that it lacks of: ${packages[*]}"
python3 -m pip install -qq --disable-pip-version-check "${packages[@]}"

export PYTHONPATH=$checkout${PYTHONPATH:+:$PYTHONPATH}
exec "$@"
