#!/usr/bin/env bash
# Run COMMAND with Firedrake, this checkout and the EXTRAS of setup.cfg (such as "test,plot").
# The active Python serves if it has Firedrake. Otherwise Firedrake is installed once, into a cache.
set -euo pipefail

extras=${1:?usage: with-firedrake.sh EXTRAS COMMAND...}
shift
. "$(dirname "$0")/common.sh"
from_source=${XDG_CACHE_HOME:-$HOME/.cache}/firedrake_dwr/firedrake-2026.10
from_conda=$from_source-conda

# Let Open MPI start more ranks than there are cores.
export OMPI_MCA_rmaps_base_oversubscribe=1 OMPI_MCA_mpi_yield_when_idle=1
export OMPI_MCA_hwloc_base_binding_policy=none
export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

has_firedrake() {
  python3 - "$checkout/setup.cfg" >&2 2>/dev/null <<'PYTHON'
import configparser
import sys
from importlib.metadata import version

found = version("firedrake")
from packaging.requirements import Requirement
from packaging.version import Version

setup = configparser.ConfigParser()
setup.read(sys.argv[1])
needed = Requirement(setup["options"]["install_requires"].split()[0])
if Version(found).base_version not in needed.specifier:
    print(f"The active Python has Firedrake {found}, but this package needs {needed}.")
    print("It will use a Firedrake of its own, and leave yours as it is.")
    sys.exit(1)
try:
    import firedrake
except Exception as error:
    print(f"The active Firedrake cannot be imported ({error}), so this package will use its own.")
    sys.exit(1)
PYTHON
}

requirements() {
  python3 - "$checkout/setup.cfg" "$extras" <<'PYTHON'
import configparser
import sys

setup = configparser.ConfigParser()
setup.read(sys.argv[1])
for extra in sys.argv[2].split(","):
    print(*setup["options.extras_require"][extra].split())
PYTHON
}

is_finished() { [ -e "$1/stamps/complete" ]; }

install() { bash "$checkout/scripts/install-firedrake.sh" "$@"; }

manager=
for name in conda mamba micromamba; do
  if command -v "$name" >/dev/null; then manager=$name; fi
done

# The cached Firedrake needs the settings below even if it has been activated.
if [ "$(command -v python3)" = "$from_conda/env/bin/python3" ] || ! has_firedrake; then
  if ! is_finished "$from_conda" && ! is_finished "$from_source"; then
    if [ -n "$manager" ]; then install "$from_conda" "$manager"; else install "$from_source"; fi
  fi
  # These would point the cached Firedrake at another PETSc.
  unset PETSC_DIR PETSC_ARCH SLEPC_DIR
  prefix=$from_source
  if is_finished "$from_conda"; then
    prefix=$from_conda/env
    # An installation without this stamp may have GCC 15.
    if [ ! -e "$from_conda/stamps/compiler" ] && ! install "$from_conda" "${manager:-conda}"; then
      echo "Until the compiler can be replaced, $safe_flag keeps it from making errors." >&2
      export PYOP2_CFLAGS="${PYOP2_CFLAGS:-} $safe_flag"
    fi
    use_conda_compilers
  fi
  export PATH=$prefix/bin:$PATH
fi

packages=$(requirements)
# Split the list into words, but take no brackets in it for a pattern.
set -f
echo "Using $(command -v python3), and installing any that it lacks of:" $packages >&2
# pip leaves alone what is already there, and then needs no network.
python3 -m pip install -qq --disable-pip-version-check --retries 1 --timeout 10 $packages ||
  echo "pip could not install them. Going on with those that are there." >&2

export PYTHONPATH=$checkout${PYTHONPATH:+:$PYTHONPATH}
exec "$@"
