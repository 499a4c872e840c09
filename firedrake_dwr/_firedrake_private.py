"""The private Firedrake names that the solver and the estimator cannot do without."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl


def subspace_indices(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The ``sub`` calls that lead from the whole space to the condition's."""
    return bc._indices


def boundary_value(bc: fd.DirichletBC) -> ufl.core.expr.Expr:
    """The condition's present value as it was written, before Firedrake interpolated it."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc.function_arg
    # `_original_arg` would miss a value that was assigned to `function_arg`.
    if hasattr(update, "func"):
        return update.func.__self__.operand
    return update.__self__.source


def set_constant_jacobian(problem: fd.NonlinearVariationalProblem) -> None:
    """Tell the problem's solver to assemble the Jacobian only once."""
    problem._constant_jacobian = True


def basis_contents(basis: fd.VectorSpaceBasis) -> tuple[tuple[fd.Function, ...], bool]:
    """The vectors of a null space, and whether it also holds the constants."""
    return basis._vecs, basis._constant


def subspace_parts(function: fd.Function) -> tuple[Any, ...]:
    """Every value of ``function.sub(i)``."""
    mixed = len(function.function_space()) > 1
    return function.subfunctions if mixed else function._components
