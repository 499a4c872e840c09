# What the other two scripts share. All three keep to Bash 3.2 and POSIX tools, as macOS has.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
# Let Open MPI start as root, as in a container.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# With this flag, the compilers that firedrake_dwr/algebra/soundness.py names are right too.
safe_flag=-fno-tree-loop-vectorize

use_conda_compilers() {
  # PyOP2 does not know conda's compilers by their long names, and would link without -shared.
  case $OSTYPE in
    darwin*) export OMPI_CC=clang OMPI_CXX=clang++ ;;
    *) export OMPI_CC=gcc OMPI_CXX=g++ ;;
  esac
  # On one machine, Open MPI need not look for a network, and complain if it finds none.
  export OMPI_MCA_btl=${OMPI_MCA_btl:-self,sm} PYTHONNOUSERSITE=1
}
