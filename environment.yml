# What Firedrake is built against. scripts/install-firedrake.sh adds Firedrake itself with pip.
name: firedrake_dwr
channels:
  - conda-forge
dependencies:
  - python=3.12
  - petsc=3.26.*=real*
  - petsc4py
  - slepc4py
  - openmpi
  - mpi4py
  - numpy
  - scipy
  # Firedrake and h5py are compiled at installation, and Firedrake's kernels at run time.
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - cmake
  - cython
  - ninja
  - pip
  - pkg-config
  - pybind11
  - setuptools
  - wheel
