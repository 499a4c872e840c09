"""Derivatives with respect to the problem's data, from an adjoint solution.

dJ/dm = ∂L/∂m + ρ*(u, z)(∂g/∂m) + Σₖ cₖ F(u; ∂φₖ/∂m), where g are the Dirichlet values, and φₖ
the test functions of the reactions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import Vector, dot, load, values_of
from firedrake_dwr.symbolic.enrichment import is_real
from firedrake_dwr.symbolic.loads import density
from firedrake_dwr.symbolic.problem import Condition
from firedrake_dwr.symbolic.rewriting import part_at, parts_as_expressions, space_on
from firedrake_dwr.symbolic.terms import Expr, Terms

Slope = Callable[[Terms], Terms]


class Derivatives:
    """At the solution `state` of `level`, for the adjoint `z` and its `adjoint_residual`.

    The goal's atoms count with these `factors`.
    """

    def __init__(
        self,
        level: LevelProblem,
        state: State,
        z: Vector,
        adjoint_residual: Vector,
        factors: np.ndarray,
    ) -> None:
        self._level, self._low, self._state = level, level.low, state
        self._z, self._adjoint_residual, self._factors = z, adjoint_residual, factors

    def by(self, m: fd.Constant | fd.Function | fd.Cofunction) -> np.ndarray | fd.Function:
        """An array in the shape of a ``Constant``, or else a member of the dual space."""
        if isinstance(m, fd.Constant):
            slopes = [self._by_number(m, unit) for unit in np.eye(m.values().size)]
            return np.reshape(slopes, m.ufl_shape)
        if isinstance(m, fd.Cofunction):
            # The load enters as its density M⁻¹ m, and M is symmetric.
            by_density = self.by(self._level.problem.densities[m])
            return density(by_density, fd.Function(m.function_space().dual()))
        carried = self._low.rewrite_data(m)
        parts = {part: piece for part, piece in parts_as_expressions(m).items() if part is not m}
        test = fd.TestFunction(carried.function_space())
        slope = partial(Terms.derivative, coefficient=carried, direction=test)
        return self._gradient(m, test, parts, slope, slope)

    def by_shape(self) -> fd.Cofunction:
        """The mesh takes its functions along. Points and expressions stay where they are."""
        first, mesh = self._level.problem.mesh, self._level.mesh
        X = ufl.SpatialCoordinate(mesh)
        test = fd.TestFunction(mesh.coordinates.function_space())

        def inside(terms: Terms) -> Terms:
            result = (
                Terms(fd.derivative(terms.form, X, test)) if terms.form.integrals() else Terms()
            )
            points = Terms(points=terms.points)
            for f in sorted(_functions(points), key=lambda f: f.count()):
                _check_unmapped(f, "a point value")
                result += points.derivative(f, -ufl.dot(ufl.grad(f), test))
            return result

        def on_boundary(terms: Terms) -> Terms:
            marker = fd.Function(test.function_space())
            moving = terms.replace({X: marker}).derivative(marker, test)
            return moving.replace({marker: X})

        for condition, _ in self._weighted_conditions():
            if not isinstance(condition.value, ufl.classes.Zero):
                _check_unmapped(part_at(self._low.u, condition.indices), "nonzero boundary values")
        coordinates: dict[Expr, Expr] = {first.coordinates: ufl.SpatialCoordinate(first)}
        return self._gradient(first.coordinates, test, coordinates, inside, on_boundary)

    def _by_number(self, m: fd.Constant, unit: np.ndarray) -> float:
        low = self._low
        t = fd.Function(fd.FunctionSpace(self._level.problem.mesh, "R", 0))
        direction = fd.Constant(unit.reshape(m.ufl_shape))

        def slope(terms: Terms) -> Terms:
            moved = terms.replace({m: m + t * direction})
            return moved.derivative(t, ufl.as_ufl(1.0)).replace({t: ufl.zero()})

        low.load_pair(self._state.u, self._z, self._factors)
        total = low.assembled(low.rewrite(slope(low.forms.lagrangian)))
        for condition, weight in self._weighted_conditions():
            for value, _ in slope(Terms.of(condition.value)).points:
                total += dot(weight, low.on_boundary([condition._replace(value=value)]), low.comm)
        return total

    def _gradient(
        self,
        m: fd.Function,
        test: fd.Argument,
        aliases: dict[Expr, Expr],
        inside: Slope,
        on_boundary: Slope,
    ) -> fd.Cofunction:
        low, result = self._low, fd.Cofunction(test.function_space().dual())
        lagrangian = low.rewrite(low.forms.lagrangian.replace(aliases))
        low.load_pair(self._state.u, self._z, self._factors)
        total = values_of(result) + low.assembled(inside(lagrangian))
        for condition, weight in self._weighted_conditions():
            values = low.rewrite_data(Terms.of(condition.value).replace(aliases))
            for change, _ in on_boundary(values).points:
                part = part_at(low.function(weight), condition.indices)
                dual = fd.Cofunction(fd.FunctionSpace(low.mesh, part.ufl_element()).dual())
                dual.dat.data_wo[...] = part.dat.data_ro.reshape(dual.dat.data_ro.shape)
                total += _transposed_interpolation(change, dual, test)
        space = space_on(m.function_space(), self._level.problem.mesh)
        return self._level.adapted.to_first_mesh(load(result, total), space)

    def _weighted_conditions(self) -> Iterator[tuple[Condition, Vector]]:
        """Each condition and each reaction, with the derivative by its values at the nodes."""
        low, left = self._low, self._adjoint_residual
        # Where conditions overlap, the last one counts.
        for condition, bc in zip(low.conditions[::-1], low.bcs[::-1], strict=True):
            elsewhere = low.off([bc])
            yield condition, left * (1 - elsewhere)
            left = left * elsewhere
        for k, lift in low.forms.lifts.items():
            condition = low.condition_of(lift)
            shares = low.shares_of(lift) * (1 - low.off([low.evaluated(condition)]))
            yield condition, self._factors[k] * shares * self._state.residual


def _transposed_interpolation(change: Expr, dual: fd.Cofunction, test: fd.Argument) -> Vector:
    """``dual(I(change))`` as a vector, field by field, as Firedrake transposes no ``Real`` one."""
    W, pieces = test.function_space(), []
    for index, field in enumerate(W):
        own = fd.FunctionSpace(field.mesh(), field.ufl_element())
        direction = ufl.as_ufl(1.0) if is_real(field) else fd.TestFunction(own)
        entries = [
            direction[at] if k == index else ufl.zero()
            for k, other in enumerate(W)
            for at in np.ndindex(other.value_shape)
        ]
        whole = ufl.as_vector(entries) if test.ufl_shape != field.value_shape else direction
        piece = fd.Cofunction(own.dual())
        if not isinstance(term := ufl.replace(change, {test: whole}), ufl.classes.Zero):
            if is_real(field):
                values = fd.Function(dual.function_space().dual()).interpolate(term)
                piece.dat.data[...] = dot(values_of(values), values_of(dual), W.comm)
            elif ufl.algorithms.extract_arguments(term):
                piece = fd.assemble(fd.interpolate(term, dual))
        pieces.append(values_of(piece))
    return np.concatenate(pieces)


def _functions(terms: Terms) -> set[fd.Function]:
    found = {node for node in terms.nodes() if isinstance(node, fd.Function)}
    return {f for f in found if not all(map(is_real, f.function_space()))}


def _check_unmapped(f: fd.Function, what: str) -> None:
    if any(field.ufl_element().mapping() != "identity" for field in f.function_space()):
        raise NotImplementedError(
            f"There is no shape derivative for {what} in an H(div) or H(curl) space. Use a mean "
            "over a small region, or impose the values weakly."
        )
