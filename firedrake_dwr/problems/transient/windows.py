"""A window: consecutive steps on one mesh, and how the solution enters it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.transient.handover import Handover, Prolongation
from firedrake_dwr.algebra.transient.operators import Operators
from firedrake_dwr.algebra.transient.rule import Step, rule_of
from firedrake_dwr.algebra.transient.scheme import Scheme, Start
from firedrake_dwr.algebra.vectors import Vector, values_of
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.symbolic.transient.problem import TimeProblem


class Kind(NamedTuple):
    """Which of the four schemes: whether it is enriched in space, and in time."""

    in_space: bool
    in_time: bool


LOW, IN_TIME, IN_SPACE, ENRICHED = (Kind(a, b) for a in (False, True) for b in (False, True))


class Window:
    """dG(`degree`) for `level` on these `steps`, after the window `before`, if there is one.

    Both meshes are refinements of `first`.
    """

    def __init__(
        self,
        level: LevelProblem[TimeProblem],
        steps: Sequence[Step],
        degree: int,
        before: Window | None,
        first: AdaptedMesh,
    ) -> None:
        self.level, self.steps, self.degree = level, list(steps), degree
        self._before, self.first = before, first
        self.operators, self._handover = cache(self._operators), cache(self._new_handover)

    def scheme(self, kind: Kind) -> Scheme:
        return Scheme(self.operators(kind.in_space), rule_of(self.degree + kind.in_time))

    def start(self, kind: Kind, u: Vector | None) -> Start:
        """From the value `u` at the end of the window before, or else from the initial one."""
        scheme = self.scheme(kind)
        at = scheme.at(self.steps[0], 0)
        if u is not None:
            return self._handover(kind.in_space).forwards(at, u)
        value = self.level.embedding(self.initial) if kind.in_space else self.initial
        return Start(value, scheme.operators.first_jump(at, value))

    def start_of(self, step: Step, kind: Kind, u: Vector | None) -> Start:
        """That of any of its steps, from the value `u` at the end of the step before."""
        return self.start(kind, u) if u is None or step == self.steps[0] else Start(u)

    def on_common(self, before: Vector, *others: Vector) -> tuple[LevelProblem, list[Vector]]:
        """A vector of the window `before`, and `others` of this, on a mesh that holds them all."""
        handover = self._handover(False)
        return self._common, [handover.old(before), *map(handover.new, others)]

    def passed_back(self, kind: Kind, u: Vector, z: Vector) -> Vector:
        """The derivative by `u` of the jump from the window before, tested with −`z`."""
        return self._handover(kind.in_space).backwards(self.scheme(kind).at(self.steps[0], 0), u, z)

    @cached_property
    def initial(self) -> Vector:
        """The initial expression in the user's space. The scheme does not depend on how."""
        problem, low = self.level.problem, self.level.low
        low.hold(now=problem.start, step=self.steps[0].length)
        expression, function = low.rewrite(problem.initial), fd.Function(low.space)
        if not isinstance(expression, ufl.classes.Zero):
            try:
                function.interpolate(expression)
            except NotImplementedError:
                function.project(expression)
        return np.nan_to_num(values_of(function), posinf=0, neginf=0)

    def _operators(self, is_enriched: bool) -> Operators:
        return _operators_of(self.level, is_enriched)

    @PETSc.Log.EventDecorator("DWRHandover")
    def _new_handover(self, is_enriched: bool) -> Handover:
        assert self._before is not None
        sides, common = (self._before, self), self._common
        holder = next((each for each in sides if each.level is common), None)
        there = holder.operators(is_enriched) if holder else _operators_of(common, is_enriched)
        old, new = (
            Prolongation(each.operators(is_enriched).space, there.space, descent)
            for each, descent in zip(sides, self._descents, strict=True)
        )
        return Handover(old, new, there)

    @cached_property
    def _common(self) -> LevelProblem:
        """The problem on the coarsest mesh that lies in this window's and the one before's."""
        assert self._before is not None
        level, levels = self.level, (self.level, self._before.level)
        plan = self.first.common(*(each.adapted for each in levels))
        for each in levels:
            if plan.cells == level.comm.allreduce(each.mesh.cell_set.size):
                return each
        return LevelProblem(level.problem, plan.build(), level.choices, level.added)

    @cached_property
    def _descents(self) -> list:
        assert self._before is not None
        common = self._common.adapted
        return [self.first.descent(common, each.level.adapted) for each in (self._before, self)]


def _operators_of(level: LevelProblem, is_enriched: bool) -> Operators:
    if is_enriched:
        return Operators(level.fine, level.fine_context)
    return Operators(level.low, level.solver.context)
