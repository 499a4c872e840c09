"""What conditions, functions and elements keep to themselves."""

from __future__ import annotations

import finat.ufl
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


def subspace_parts(function: fd.Function) -> tuple[fd.Function, ...]:
    """Every value of ``function.sub(i)``, in a space that is not mixed."""
    return function._components


def summands(element: finat.ufl.EnrichedElement) -> tuple[finat.ufl.FiniteElementBase, ...]:
    return element._elements


def summed_measures(total: ufl.measure.MeasureSum) -> tuple[ufl.Measure, ...]:
    return total._measures


def wrapped_element(element: finat.ufl.FiniteElementBase) -> finat.ufl.FiniteElementBase:
    """What a broken, an H(div) or an H(curl) element was made from."""
    return element._element


def without_indices(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """UFL's ``expand_indices``, which fails by itself if Irksome is imported before Firedrake."""
    ufl.classes.all_ufl_classes.update(ufl.core.expr.Expr._ufl_all_classes_)
    return ufl.algorithms.expand_indices(expression)


def cell_sizes_if_made(mesh: fd.MeshGeometry) -> fd.Function | None:
    """``mesh.cell_sizes``, without the projection that a first look at it costs."""
    return vars(mesh).get("cell_sizes")


def has_assigned_nodes(bc: fd.DirichletBC) -> bool:
    """Whether ``nodes`` has been set or worked out."""
    return "nodes" in vars(bc)
