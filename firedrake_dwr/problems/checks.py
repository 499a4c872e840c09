"""Faults of a problem that only a solution can show."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from ufl.algorithms import extract_arguments
from ufl.classes import Grad

from firedrake_dwr.algebra.discretisation import Discretisation, Value
from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.pins import fills_no_facet
from firedrake_dwr.algebra.vectors import Vector, absolute_sum
from firedrake_dwr.diagnostics import warn

# A support with less than this share of all forces only fixes a constant or a rigid motion.
_CARRIED = 0.01


def check_finite(label: str, value: float, size: float) -> None:
    if not np.isfinite(value + size):
        raise FloatingPointError(
            f"{label} or its derivative is not finite at the solution (its value is "
            f"{value}). Look for a division by zero, or a root of zero."
        )


def check_determined(label: str, derivative: Vector, level: LevelProblem) -> None:
    # Over a fold, Gauss's theorem fails, and with it this check.
    if not level.adapted.geometry.is_folded:
        level.solver.context.check_determined(label, derivative)


def check_estimate(total: float) -> None:
    if not np.isfinite(total):
        raise FloatingPointError(
            "The error estimate is not finite. Look for a form or a goal that is undefined "
            "near the solution, such as a root or a logarithm of a value that changes sign."
        )


def warn_of_thin_supports(on: Discretisation, state: Mapping[str, Value]) -> None:
    """A second-order equation gives way at a point or a line that carries load, without end."""
    thin = [
        on.nodes_of_conditions[i]
        for i, (each, bc) in enumerate(zip(on.conditions, on.dirichlet, strict=False))
        if (each.pins or any(isinstance(x, tuple) for x in each.sub_domain)) and fills_no_facet(bc)
    ]
    is_second_slope = (
        isinstance(node, Grad)
        and isinstance(node.ufl_operands[0], Grad)
        and extract_arguments(node)
        for node in on.forms.residual.nodes()
    )
    if not thin or any(is_second_slope):
        return
    reactions, loads = (
        on.vector(on.forms.residual, **{**state, "u": u}) for u in (state["u"], on.zeros)
    )
    share = absolute_sum(sum(thin) * reactions, on.comm)
    if share > _CARRIED * absolute_sum(np.abs(reactions) + np.abs(loads), on.comm):
        warn(
            "A DirichletBC on a point or a line carries load. Such a support gives way as the mesh "
            "is refined there, so the goal depends on the mesh, and the error bar omits "
            "that. Spread the support over some facets, or replace it by its force.",
            on.comm,
        )
