"""How the Lagrangian and the boundary values change with the data, or with the domain."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.quadrature import with_degrees
from firedrake_dwr.symbolic.switches import only
from firedrake_dwr.symbolic.terms import Expr, Region, Terms


class Perturbation(NamedTuple):
    """The change of L(u, z) cell by cell, and the `shift` of any boundary value, if it has one."""

    lagrangian: Terms
    shift: Callable[[Expr], Terms]
    #: A guess at the true data may overshoot, into values at which a root is undefined.
    may_overshoot: bool = True


def of_constant(
    forms: Forms, m: fd.Constant, direction: np.ndarray, slopes: Mapping[fd.Function, fd.Function]
) -> Perturbation:
    """The derivative by `m` in that `direction`, with which some functions have these `slopes`."""
    t = fd.Function(fd.FunctionSpace(forms.mesh, "R", 0))
    moved = {m: m + t * fd.Constant(direction.reshape(m.ufl_shape))}
    moved |= {f: f + t * slope for f, slope in slopes.items()}

    def slope(terms: Terms) -> Terms:
        return terms.replace(moved).derivative(t, ufl.as_ufl(1.0)).replace({t: ufl.zero()})

    lagrangian = sum(forms.cell_lagrangian, Terms())
    change = slope(lagrangian)
    # A point that moves passes along the gradient.
    for value, x in lagrangian.points:
        for i, coordinate in enumerate(x):
            for speed, _ in slope(Terms.of(ufl.as_ufl(coordinate))).points:
                change += Terms(points=((expand_derivatives(speed * value.dx(i)), x),))
    return Perturbation(change, cache(lambda value: slope(Terms.of(value))), False)


def of_data(
    forms: Forms, f: fd.Function, inside: fd.Function | None, on_boundary: fd.Function | None
) -> Perturbation:
    """`f` grows by one function `inside` the forms, and by another `on_boundary` values.

    It takes a difference, as a derivative would miss a switch on `f`.
    """
    change = Terms()
    if inside is not None:
        before = only(_finely_integrated(forms), lambda node: node is f)
        change = before.replace({f: f + inside}) + before.times(-1)
    moved = {} if on_boundary is None else {f: f + on_boundary}
    return Perturbation(change, cache(partial(_difference, moved)))


def of_domain(forms: Forms, data: Sequence[fd.Function], gap: fd.Function) -> Perturbation:
    """The mesh moves by `gap` and takes u and z along, while points and smooth `data` stay."""
    mesh, lagrangian = forms.mesh, _finely_integrated(forms)
    X = ufl.SpatialCoordinate(mesh)
    change = shape_derivative(lagrangian, X, gap, (forms.u, forms.z))
    # A flat face that bulges stretches by the square of its slope, which is of the same order.
    is_surface = mesh.geometric_dimension > mesh.topological_dimension
    halves = lagrangian.times(0.5).form.integrals()
    if faces := [each for each in halves if is_surface or each.integral_type() != "cell"]:
        change += Terms(fd.derivative(fd.derivative(ufl.Form(faces), X, gap), X, gap))
    slopes = {f: ufl.dot(ufl.grad(f), gap) for f in data if f.ufl_element() in ufl.H1}
    for f, slope in slopes.items():
        change += Terms(lagrangian.form).derivative(f, slope)
    moved = {X: X + gap, **{f: f + slope for f, slope in slopes.items()}}
    return Perturbation(change, cache(partial(_difference, moved)))


def shape_derivative(
    terms: Terms, X: Expr, direction: fd.Function | fd.Argument, carried: Iterable[fd.Function]
) -> Terms:
    """The points stay where they are, so the functions that the mesh has `carried` pass by them."""
    change = Terms(fd.derivative(terms.form, X, direction)) if terms.form.integrals() else Terms()
    for f in carried:
        change += Terms(points=terms.points).derivative(f, -ufl.dot(ufl.grad(f), direction))
    # A peak goes along with its cell, whose facets turn.
    n, marker = (
        ufl.FacetNormal(ufl.domain.extract_unique_domain(X)),
        ufl.Coefficient(direction.ufl_function_space()),
    )
    tilt = ufl.dot(n, ufl.grad(direction))
    for value, x in (each for each in terms.points if isinstance(each[1], Region)):
        change += Terms(points=((expand_derivatives(ufl.dot(ufl.grad(value), direction)), x),))
        turning = Terms(points=((value, x),)).replace({n: marker})
        change += turning.derivative(marker, ufl.dot(tilt, n) * n - tilt).replace({marker: n})
    return change


def _finely_integrated(forms: Forms) -> Terms:
    """A change has up to two degrees more than what it changes."""
    return with_degrees(sum(forms.cell_lagrangian, Terms()), lambda degree: degree + 2)


def _difference(moved: Mapping[Expr, Expr], value: Expr) -> Terms:
    if not any(node in moved for node in Terms.of(value).nodes()):
        return Terms()
    return Terms.of(ufl.replace(expand_derivatives(value), moved) - value)
