"""Vectors as NumPy arrays of each rank's own unknowns, in PETSc's order.

Arrays are freed at once, whereas a parallel PETSc vector waits for a collective clean-up.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NewType, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

Vector = np.ndarray
# For mypy alone, the two places of a shape say which space a vector is in, and whether it holds a
# function's values or a residual's. A bare `Vector`, such as a sum, fits any.
Low = NewType("Low", int)
Fine = NewType("Fine", int)
_Primal = NewType("_Primal", int)
_Dual = NewType("_Dual", int)
S = TypeVar("S", bound=int)
Solution: TypeAlias = np.ndarray[tuple[S, _Primal], np.dtype[np.float64]]
Residual: TypeAlias = np.ndarray[tuple[S, _Dual], np.dtype[np.float64]]
LinearMap = Callable[[Vector], Vector]


def values_of(function: fd.Function | fd.Cofunction) -> Vector:
    with function.dat.vec_ro as vec:
        return vec.array_r.copy()


def load(function: fd.Function | fd.Cofunction, values: Vector) -> fd.Function:
    with function.dat.vec_wo as vec:
        vec.array_w[:] = values
    return function


def dot(a: Vector, b: Vector, comm: MPI.Comm) -> float:
    return comm.allreduce(float(a @ b))


def norm(a: Vector, comm: MPI.Comm) -> float:
    return dot(a, a, comm) ** 0.5


def absolute_sum(a: Vector, comm: MPI.Comm) -> float:
    return comm.allreduce(float(np.abs(a).sum()))


def largest(a: Vector, comm: MPI.Comm) -> float:
    return comm.allreduce(float(np.abs(a).max(initial=0.0)), MPI.MAX)


def through(method: Callable, values: Vector, source: PETSc.Vec, target: PETSc.Vec) -> Vector:
    """Apply PETSc's ``method(source, target)`` to `values`."""
    source.array_w[:] = values
    method(source, target)
    return target.array_r.copy()


def fields_of(values: Vector, V: fd.FunctionSpace) -> list[Vector]:
    """The pieces of a vector on `V` that belong to its fields."""
    return np.split(values, field_starts(V))


def field_starts(V: fd.FunctionSpace) -> np.ndarray:
    """Where each field but the first begins in a vector on `V`."""
    return np.cumsum([field.dof_dset.layout_vec.getLocalSize() for field in V])[:-1]
