"""The insides of Firedrake's solvers and assemblers."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc


def untaped_problem(*arguments: object, **keywords: object) -> fd.NonlinearVariationalProblem:
    """A problem without the adjoint form, which Firedrake derives in case pyadjoint asks for it."""
    kind = fd.NonlinearVariationalProblem
    problem = kind.__new__(kind)
    inspect.unwrap(kind.__init__)(problem, *arguments, **keywords)
    return problem


def set_constant_jacobian(problem: fd.NonlinearVariationalProblem) -> None:
    """Tell the problem's solver to assemble the Jacobian only once."""
    problem._constant_jacobian = True


def basis_contents(basis: fd.VectorSpaceBasis) -> tuple[tuple[fd.Function, ...], bool]:
    """The vectors of a null space, and whether it also holds the constants."""
    return basis._vecs, basis._constant


def dense_row(block: PETSc.Mat) -> np.ndarray:
    """This rank's entries of the block that a ``Real`` test function assembles into."""
    return block.getPythonContext().dat.data_ro.ravel()


@contextlib.contextmanager
def solving_context(solver: fd.NonlinearVariationalSolver) -> Iterator[None]:
    """What a solver's preconditioners expect to find while they are applied."""
    with solver.inserted_options():
        with fd.dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
            yield
