"""How the Lagrangian and the Dirichlet values change with the data, or with the domain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.problem import Condition
from firedrake_dwr.symbolic.quadrature import with_degrees
from firedrake_dwr.symbolic.switches import only
from firedrake_dwr.symbolic.terms import Expr, Terms


class Perturbation(NamedTuple):
    """The change of L(u, z) cell by cell, and the conditions' new values if they differ."""

    lagrangian: Terms
    values: list[Expr] | None


def of_data(
    forms: Forms,
    conditions: Sequence[Condition],
    f: fd.Function,
    inside: fd.Function | None,
    on_boundary: fd.Function | None,
) -> Perturbation:
    """`f` grows by one function `inside` the forms, and by another `on_boundary` values.

    It takes a difference, as a derivative would miss a switch on `f`.
    """
    change = Terms()
    if inside is not None:
        before = only(_finely_integrated(forms), lambda node: node is f)
        change = before.replace({f: f + inside}) + before.times(-1)
    return Perturbation(
        change, _changed(conditions, {} if on_boundary is None else {f: f + on_boundary})
    )


def of_domain(
    forms: Forms, conditions: Sequence[Condition], data: Sequence[fd.Function], gap: fd.Function
) -> Perturbation:
    """The mesh moves by `gap` and takes u and z along, while points and smooth `data` stay."""
    mesh, lagrangian = forms.mesh, _finely_integrated(forms)
    X = ufl.SpatialCoordinate(mesh)
    change = Terms(fd.derivative(lagrangian.form, X, gap))
    # A flat face that bulges stretches by the square of its slope, which is of the same order.
    is_surface = mesh.geometric_dimension > mesh.topological_dimension
    halves = lagrangian.times(0.5).form.integrals()
    if faces := [each for each in halves if is_surface or each.integral_type() != "cell"]:
        change += Terms(fd.derivative(fd.derivative(ufl.Form(faces), X, gap), X, gap))
    slopes = {f: ufl.dot(ufl.grad(f), gap) for f in data if f.ufl_element() in ufl.H1}
    integrals, points = Terms(lagrangian.form), Terms(points=lagrangian.points)
    for f, slope in slopes.items():
        change += integrals.derivative(f, slope)
    for f in (forms.u, forms.z):
        change += points.derivative(f, -ufl.dot(ufl.grad(f), gap))
    moved = {X: X + gap, **{f: f + slope for f, slope in slopes.items()}}
    return Perturbation(change, _changed(conditions, moved))


def _finely_integrated(forms: Forms) -> Terms:
    """A change has up to two degrees more than what it changes."""
    return with_degrees(sum(forms.cell_lagrangian, Terms()), lambda degree: degree + 2)


def _changed(conditions: Sequence[Condition], mapping: Mapping[Expr, Expr]) -> list[Expr] | None:
    if not any(node in mapping for each in conditions for node in Terms.of(each.value).nodes()):
        return None
    return [ufl.replace(expand_derivatives(each.value), mapping) for each in conditions]
