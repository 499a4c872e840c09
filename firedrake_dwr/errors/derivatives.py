"""How the goals change with the problem's data, from samples of their Lagrangians.

δJ = δL(u, z) + ρ*(u, z)(δg) + Σₖ cₖ F(u; δφₖ), where g are the Dirichlet values, and φₖ the test
functions of the reactions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_dwr._backend.meshes import oriented
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector, dot, largest, load, values_of
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.errors.cuts import Cuts
from firedrake_dwr.errors.samples import Counted, Sample
from firedrake_dwr.symbolic.data import holding
from firedrake_dwr.symbolic.enrichment import is_real
from firedrake_dwr.symbolic.loads import density
from firedrake_dwr.symbolic.perturbations import Perturbation, of_constant, shape_derivative
from firedrake_dwr.symbolic.rewriting import part_at, parts_as_expressions, space_on
from firedrake_dwr.symbolic.switches import comparisons, in_cells, jump_across, level_set
from firedrake_dwr.symbolic.terms import Expr, Terms

Control: TypeAlias = fd.Constant | fd.Function | fd.Cofunction
#: A derivative by a control.
Slope: TypeAlias = np.ndarray | fd.Function | fd.Cofunction
Change = Callable[[Terms], Terms]


def step_for(m: fd.Constant | fd.Function, comm: MPI.Comm) -> float:
    """That of a central difference, which leaves ten digits."""
    return 1e-5 * (max(largest(dat.data_ro, comm) for dat in m.dat) or 1)


def added(before: Slope | None, slope: Slope) -> Slope:
    if before is None or isinstance(slope, np.ndarray):
        return slope if before is None else before + slope
    return load(slope, values_of(before) + values_of(slope))


def effects(changes: Sequence[Perturbation], samples: Iterable[Counted]) -> np.ndarray:
    """δJ, with a row for each change and a column for each goal."""

    # In time, most boundary values are the same for all samples.
    @lru_cache(64)
    def shifted(on: Discretisation, index: int, shift: Terms, *_: float) -> Vector:
        ((value, _point),) = shift.points
        return on.on_boundary([conditions[index]._replace(value=value)])

    found = np.zeros(())
    for sample, shares in samples:
        on, weighted = sample.on, list(sample.weighted_conditions())
        conditions, sums = [condition for condition, _ in weighted], []
        for change in changes:
            terms = []
            if not sample.is_idle(change.lagrangian):
                with oriented(on.mesh):
                    terms.append(sample.of(change.lagrangian))
            for index, (condition, weight) in enumerate(weighted):
                if shift := change.shift(condition.value):
                    on.hold(**sample.values)
                    held = on.forms.constants.keys() & on.forms.slots_in(shift)
                    clock = (float(sample.values[name]) for name in sorted(held))
                    terms.append(weight * shifted(on, index, shift, *clock))
            sums.append(sum(x[np.isfinite(x) | (not change.may_overshoot)].sum() for x in terms))
        found = found + np.outer(sums, shares)
    return on.comm.allreduce(found)


class Derivatives:
    """Those of a Lagrangian that is the sum of ``samples()``, `on` either space of `level`."""

    def __init__(
        self, level: LevelProblem, on: Discretisation, samples: Callable[[], Iterable[Sample]]
    ) -> None:
        self._level, self._on, self._samples = level, on, samples

    def by(self, m: Control, with_parts: bool = True) -> Slope:
        """An array in the shape of a ``Constant``, or else a member of the dual space.

        `with_parts`, the problem's ``m.sub(i)`` count too.
        """
        if isinstance(m, fd.Constant):
            slopes = [self._by_number(m, unit) for unit in np.eye(m.values().size)]
            return np.reshape(slopes, m.ufl_shape)
        if isinstance(m, fd.Cofunction):
            # The load enters as its density M⁻¹ m, and M is symmetric.
            by_density = self.by(self._level.problem.densities[m])
            return density(by_density, fd.Function(m.function_space().dual()))
        for f in self._level.problem.data.readers(m, step_for(m, self._on.comm)):
            raise NotImplementedError(
                f"{m.name()!r} reaches the problem through the definition of {f.name()!r} in data, "
                "which is sampled and has no derivative by a Function. Put the Function itself "
                "into the form, on the problem's mesh."
            )
        carried = self._on.rewrite_data(m)
        parts = {
            k: piece for k, piece in parts_as_expressions(m).items() if with_parts and k is not m
        }
        test = fd.TestFunction(carried.function_space())
        slope = partial(Terms.derivative, coefficient=carried, direction=test)
        return self._gradient(m, test, parts, slope, slope)

    def by_shape(self) -> fd.Cofunction:
        """The mesh takes its functions along. Points and expressions stay where they are."""
        first, mesh = self._level.problem.mesh, self._level.mesh
        X = ufl.SpatialCoordinate(mesh)
        test = fd.TestFunction(mesh.coordinates.function_space())

        def inside(terms: Terms) -> Terms:
            carried = sorted(_functions(Terms(points=terms.points)), key=lambda f: f.count())
            for f in carried:
                _check_unmapped(f, "a point value")
            return shape_derivative(terms, X, test, carried)

        def on_boundary(terms: Terms) -> Terms:
            marker = fd.Function(test.function_space())
            moving = terms.replace({X: marker}).derivative(marker, test)
            return moving.replace({marker: X})

        for condition, _ in (x for each in self._samples() for x in each.weighted_conditions()):
            if not isinstance(condition.value, ufl.classes.Zero):
                _check_unmapped(part_at(self._on.u, condition.indices), "nonzero boundary values")
        coordinates: dict[Expr, Expr] = {first.coordinates: ufl.SpatialCoordinate(first)}
        return self._gradient(first.coordinates, test, coordinates, inside, on_boundary)

    def _by_number(self, m: fd.Constant, unit: np.ndarray) -> float:
        on, data, slopes = self._on, self._level.problem.data, {}
        step, is_finer = step_for(m, on.comm), on is not self._level.low
        for f in data.readers(m, step):
            # A callable has no derivative but a difference.
            ends = []
            for change in (step * unit, -step * unit):
                with holding(m, [m.dat.data_ro + change.reshape(m.dat.data_ro.shape)]):
                    ends.append(data.sample(f, on.mesh, self._level.added, is_finer).copy(True))
            slopes[f] = fd.Function(f.function_space())
            slope = ends[0].assign((ends[0] - ends[1]) / (2 * step))
            on.rewrite.functions[slopes[f]] = on.rewrite_data.functions[slopes[f]] = slope
        moving = of_constant(on.forms, m, unit, slopes)
        pieces = self._of_edges(sum(on.forms.cell_lagrangian, Terms()), moving.shift, on.rewrite)
        moved = on.comm.allreduce(sum(each.sum() for each in pieces))
        return effects([moving], ((each, np.ones(1)) for each in self._samples())).item() + moved

    def _of_edges(
        self, lagrangian: Terms, shift: Callable[[Expr], Terms], rewrite: Callable
    ) -> Iterator[Vector]:
        """[l] δ(φ) δφ, for each comparison φ > 0 at which an integrand l jumps. UFL has 0."""
        on, is_rough = self._on, False
        for comparison in comparisons(lagrangian):
            phi = in_cells(level_set(comparison))
            for change, _ in shift(phi).points:
                jump, is_whole = jump_across(lagrangian, comparison, (on.forms.u, on.u))
                delta = fd.Function(fd.FunctionSpace(on.mesh, "DG", 0))
                pieces = on.assemblers(rewrite(jump).times(delta * rewrite(change)))
                for sample in self._samples():
                    on.hold(**sample.values)
                    load(delta, densities := Cuts(rewrite(phi), on.mesh).densities())
                    is_rough |= not is_whole and largest(densities, on.comm) > 0
                    yield from (values_of(each()) for each in pieces)
        if is_rough:
            warn(
                "The derivative moves the edge of a conditional in a material's coefficient, on "
                "facets, or round a root. That part of it is rough or missing. Smooth the "
                "conditional, or let the mesh follow its edge.",
                on.comm,
            )

    def _gradient(
        self,
        m: fd.Function,
        test: fd.Argument,
        aliases: dict[Expr, Expr],
        inside: Change,
        on_boundary: Change,
    ) -> fd.Cofunction:
        low, result = self._on, fd.Cofunction(test.function_space().dual())
        lagrangian = low.rewrite(low.forms.lagrangian.replace(aliases))
        edges = self._of_edges(lagrangian, lambda phi: on_boundary(Terms.of(phi)), lambda x: x)
        total, slope = sum(edges, values_of(result)), inside(lagrangian)
        pieces = low.assemblers(slope)

        @cache
        def shift(value: Expr) -> Terms:
            return on_boundary(low.rewrite_data(Terms.of(value).replace(aliases)))

        for sample in self._samples():
            if not sample.is_idle(slope):
                low.hold(**sample.values)
                total = sum((values_of(each()) for each in pieces), total)
            for condition, weight in sample.weighted_conditions():
                for change, _ in shift(condition.value).points:
                    low.hold(**sample.values)
                    part = part_at(low.function(weight), condition.indices)
                    dual = fd.Cofunction(fd.FunctionSpace(low.mesh, part.ufl_element()).dual())
                    dual.dat.data_wo[...] = part.dat.data_ro.reshape(dual.dat.data_ro.shape)
                    total += _transposed_interpolation(change, dual, test)
        space = space_on(m.function_space(), self._level.problem.mesh)
        return self._level.adapted.to_first_mesh(load(result, total), space)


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
