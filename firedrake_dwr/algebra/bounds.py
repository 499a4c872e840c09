"""Bounds at the nodes of one space, and the nodes at which a solution touches them."""

from __future__ import annotations

from collections.abc import Container, Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.algebra.vectors import Vector, fields_of, largest, load, values_of
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import cell_nodes, cell_values
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.symbolic.bounds import NAMES, OPEN
from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.symbolic.problem import Condition
from firedrake_dwr.symbolic.rewriting import Rewriter, part_at, space_on
from firedrake_dwr.symbolic.terms import Terms

# One value of at least this size, and so many times all others, only says "no bound here".
_FAR = 100.0
# A solution touches a bound to within this share of its size. A bound is broken by the second.
_TOUCHING, _BROKEN = 1e-7, 1e-3


class Everywhere(fd.DirichletBC):
    """A condition on all nodes, for its values."""

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.arange(self.function_space().node_set.total_size, dtype=PETSc.IntType)


class Gaps(NamedTuple):
    """The nodes at which a ``Function`` gives no bound, and what it has there."""

    nodes: np.ndarray
    value: float


def gaps_in(f: fd.Function, side: int) -> Gaps | None:
    """Contact on a boundary is written with such gaps, which no interpolation may smear."""
    reach = side * values_of(f)
    if anywhere(np.isnan(reach) | (reach <= -OPEN), f.comm):
        raise ValueError(
            f"{NAMES[side]} holds a Function with values that are NaN, or infinite on the "
            "wrong side. The order is bounds=(lower, upper)."
        )
    furthest = f.comm.allreduce(reach.max(initial=0), MPI.MAX)
    nodes = reach >= min(furthest, OPEN)
    if furthest < min(_FAR * max(largest(reach[~nodes], f.comm), 1), OPEN):
        return None
    return Gaps(nodes, side * furthest)


class NodalBounds:
    """The `lower` and the `upper` of these `conditions` in `V`, on the nodes that are `free`.

    `rewrite` takes their functions to that mesh, where some of them have been `sampled`.
    """

    def __init__(
        self,
        conditions: Sequence[Condition],
        V: Space,
        free: Vector,
        rewrite: Rewriter,
        sampled: Container[fd.Function],
    ) -> None:
        self._V, self._rewrite, self._sampled = V, rewrite, sampled
        self._conditions, self._free = conditions, free > 0
        self._limits = {side: np.full(len(free), side * np.inf) for side in NAMES}
        self._fields = fields_of(np.arange(len(free)), V)
        for each in conditions:
            self._limits[each.side][self._places(each)] = self._values(each)
        self.lower, self.upper = (np.where(free, x, k * np.inf) for k, x in self._limits.items())

    def check(self, boundary_values: Vector) -> None:
        """Refuse bounds that no solution can meet."""
        (lower, upper), comm = self._limits.values(), self._V.comm
        if count := comm.allreduce(np.count_nonzero(lower > upper + 1e-12 * np.abs(upper))):
            raise ValueError(
                f"The lower bound lies above the upper one at {count} nodes, by up to "
                f"{largest((lower - upper)[lower > upper], comm):.3g}. The order is "
                "bounds=(lower, upper)."
            )
        for each in self._conditions:
            places = self._places(each)
            fixed, limits = ~self._free[places], self._limits[each.side][places]
            excess = largest((each.side * (boundary_values[places] - limits)).clip(0)[fixed], comm)
            if excess > _BROKEN * largest(limits[np.isfinite(limits)], comm) + 1e-12:
                raise ValueError(
                    f"{NAMES[each.side]} contradicts a DirichletBC, by up to {excess:.3g}, so "
                    "there is no solution. Move the bound back where the values are fixed."
                )

    def functions(self) -> list[fd.Function]:
        """The two as PETSc takes them."""
        limits = (x.clip(PETSc.NINFINITY, PETSc.INFINITY) for x in (self.lower, self.upper))
        return [load(fd.Function(self._V), each) for each in limits]

    def contacts(self, u: Vector, residual: Vector) -> list[Vector]:
        """For each condition, ones on the nodes where it holds the solution `u` back."""
        found = []
        for each in self._conditions:
            places, ones = self._places(each), np.zeros(len(u))
            gaps = each.side * (self._limits[each.side] - u)[places]
            touches = gaps <= _TOUCHING * largest(u[places], self._V.comm)
            # Where the two bounds are one, the residual's sign tells which is at work.
            pushes = (residual[places] >= 0) == (each.side < 0)
            ones[places] = touches & pushes
            found.append(ones * self._free)
        return found

    def cut_cells(self, contacts: Vector) -> Vector:
        """Ones in the cells where some bounded nodes are in `contacts` and some are not, in DG0."""
        is_apart = (np.isfinite(self.lower) | np.isfinite(self.upper)) > contacts
        touching, apart = (load(fd.Function(self._V), each) for each in (contacts, is_apart))
        nodes = cell_nodes(fd.FunctionSpace(self._rewrite.target, "DG", 0))[:, 0]
        cut = np.zeros(len(nodes))
        for pair in zip(touching.subfunctions, apart.subfunctions, strict=True):
            cut[nodes] += np.all([cell_values(f).any(axis=1) for f in pair], axis=0).any(axis=1)
        return cut.clip(max=1)

    def holding(self, ones: Vector) -> list[fd.DirichletBC]:
        """Conditions for the nodes with `ones`, component by component."""
        marked, found = load(fd.Function(self._V), ones), []
        for indices in dict.fromkeys(each.indices for each in self._conditions):
            field, space = part_at(marked, indices), part_at(self._V, indices)
            columns = field.dat.data_ro_with_halos.reshape(-1, space.block_size).T
            for i, column in enumerate(columns):
                kind = type("Contact", (fd.DirichletBC,), {"nodes": _indices(column)})
                found.append(kind(space.sub(i) if space.shape else space, 0, ()))
        return found

    def _places(self, condition: Condition) -> np.ndarray:
        return self._fields[sum(condition.indices)]

    def _values(self, condition: Condition) -> Vector:
        space, side = (
            space_on(part_at(self._V, condition.indices), self._rewrite.target),
            condition.side,
        )
        plain, marked, far = self._rewrite.copy(), self._rewrite.copy(), 0.0
        for f in (x for x in Terms.of(condition.value).nodes() if isinstance(x, fd.Function)):
            source = self._rewrite(f) if f in self._sampled else f
            if gaps := gaps_in(source, side):
                # What feels a change in the gaps lies in one.
                rest = np.where(gaps.nodes, 0, values_of(source))
                draws = np.random.default_rng(f.comm.rank).uniform(1, 2, len(rest))
                change = gaps.nodes * draws * (largest(rest, f.comm) or 1)
                for rewrite, values in ((plain, rest), (marked, rest + change)):
                    copy = load(fd.Function(source.function_space()), values)
                    rewrite.functions[f] = copy if f in self._sampled else self._rewrite(copy)
                far = gaps.value
        values = values_of(fd.Function(space).interpolate(plain(condition.value)))
        if far:
            felt = np.abs(
                values_of(fd.Function(space).interpolate(marked(condition.value))) - values
            )
            values[felt > 1e-10 * largest(felt, space.comm)] = far
        if anywhere(np.isnan(values), space.comm):
            raise ValueError(
                f"{NAMES[side]} is NaN at some nodes, as the root of a negative value is. "
                "Give it a value there with a conditional."
            )
        is_open = side * values >= OPEN
        if basis_of(space.ufl_element()).interpolation[1] is not None:
            if anywhere(~is_open, space.comm):
                raise ValueError(
                    f"{NAMES[side]} is for {space.ufl_element()}, whose unknowns are not point "
                    "values. Bound a Lagrange or a DG field, and give the others None."
                )
        return np.where(is_open, side * np.inf, values)


def _indices(column: np.ndarray) -> np.ndarray:
    return np.flatnonzero(column).astype(PETSc.IntType)
