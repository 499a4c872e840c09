"""Every form that a problem in time needs in one space, at one time.

They are forms in space alone, so the same few kernels serve every degree and every rule in time.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
from ufl.domain import extract_domains

from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.quadrature import with_fixed_quadrature
from firedrake_dwr.symbolic.roots import defined_below_zero
from firedrake_dwr.symbolic.switches import ORDERINGS, jump_derivative
from firedrake_dwr.symbolic.terms import Terms
from firedrake_dwr.symbolic.transient.derivatives import at_zero


class Clock(NamedTuple):
    """What stands in for the user's ``t`` and ``dt``. A jump's `earlier` side has its own time."""

    now: fd.Constant
    earlier: fd.Constant
    step: fd.Constant

    def is_in(self, terms: Terms) -> bool:
        return any(map(terms.holds, self))


class Unknowns(NamedTuple):
    """The solution, its derivative in time, and its value before a jump."""

    u: fd.Function
    rate: fd.Function
    before: fd.Function


class TimeForms(Forms):
    """The residual F(u, rate; v), its `jump` m(u) − m(before), and the `first_jump`.

    That is the jump from the initial expression, to which it adds `before`.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        clock: Clock,
        terms: Sequence[Terms],
        atoms: Sequence[Terms],
    ) -> None:
        residual, self.jump, self.first_jump = terms
        super().__init__(unknowns.u, residual, atoms)
        self.unknowns, self.clock = unknowns, clock
        # A discretisation has room for four functions, and these two are free.
        self.e, self.e_star = unknowns.rate, unknowns.before
        # Two more factors choose the Lagrangian's terms: those of a step, and of the start.
        self.factors += (fd.Constant(1.0), fd.Constant(0.0))

    def enriched(self, space: Space, geometry_degree: int, parameters: dict[str, Any]) -> Forms:
        unknowns = Unknowns(*(fd.Function(space) for _ in self.unknowns))
        mapping = dict(zip(self.unknowns, unknowns, strict=True))
        mapping[self.test] = fd.TestFunction(space)

        def moved(terms: Terms, settings: dict[str, Any]) -> Terms:
            terms = terms.replace(mapping)
            form = defined_below_zero(Terms(terms.form), unknowns.u).form
            form = with_fixed_quadrature(form, self.space, space, geometry_degree, settings)
            return Terms(form, terms.points)

        own = [moved(each, parameters) for each in (self.residual, self.jump, self.first_jump)]
        forms = TimeForms(unknowns, self.clock, own, [moved(atom, {}) for atom in self.atoms])
        forms.lifts = self.lifts
        return forms

    @cached_property
    def mass(self) -> Terms:
        """The residual's derivative by the rate."""
        return self.residual.derivative(self.unknowns.rate, self.trial)

    @cached_property
    def has_constant_mass(self) -> bool:
        """Whether one matrix gives the terms under ``Dt`` and the jump, at all times."""
        return not (self.clock.is_in(self.jump) or self.mass.holds(self.u))

    @cached_property
    def is_autonomous(self) -> bool:
        """Whether the problem is linear, with time in its load alone."""
        return self.is_linear and self.has_constant_mass and not self.clock.is_in(self.jacobian)

    @cached_property
    def load(self) -> Terms:
        """F(0, 0; v)."""
        return at_zero(self.residual, self.u, self.unknowns.rate)

    @cached_property
    def transposed_mass(self) -> Terms:
        return self._transposed(self.residual, self.unknowns.rate)

    @cached_property
    def transposed_jumps(self) -> tuple[Terms, Terms]:
        """The derivatives of jump(z) by its later and its earlier side."""
        return self._transposed(self.jump, self.u), self._transposed(self.jump, self.e_star)

    @cached_property
    def atom_derivatives(self) -> list[Terms]:
        return [
            atom.derivative(self.u, self.test) + jump_derivative(atom, self.u, self.test)
            for atom in self.atoms
        ]

    @cached_property
    def fixed_atoms(self) -> list[bool]:
        """Which atoms are the same affine function at all times."""
        return [
            atom.is_affine_in(self.u, derivative) and not self.clock.is_in(atom)
            for atom, derivative in zip(self.atoms, self.atom_derivatives, strict=True)
        ]

    @cached_property
    def cell_lagrangian(self) -> tuple[Terms, ...]:
        cell = fd.TestFunction(fd.FunctionSpace(self.mesh, "DG", 0))
        in_step, at_start = self.factors[-2:]
        residual = self.residual.times(in_step) + self.first_jump.times(at_start)
        goals = map(Terms.times, self.atoms, self.factors)
        return tuple(
            terms.times(cell) for terms in (residual.replace({self.test: self.z}).times(-1), *goals)
        )

    @cached_property
    def holds_step(self) -> bool:
        return any(terms.holds(self.clock.step) for terms in (self.residual, *self.atoms))

    @cached_property
    def switches_in_steps(self) -> bool:
        """Whether a comparison may change at a time that cannot be told beforehand."""
        nodes = [node for terms in (self.residual, *self.atoms) for node in terms.nodes()]
        return any(
            Terms.of(node).holds(self.u)
            or (self.clock.is_in(Terms.of(node)) and extract_domains(node))
            for node in nodes
            if isinstance(node, ORDERINGS)
        )

    @cached_property
    def rough_terms_move(self) -> bool:
        edges = [Terms.of(switch.level_set) for switch in self.rough_terms.switches]
        in_data = self.clock.is_in(self.rough_terms.finer_less_usual)
        return in_data or any(self.clock.is_in(each) or each.holds(self.u) for each in edges)

    def _transposed(self, terms: Terms, function: fd.Function) -> Terms:
        return terms.replace({self.test: self.z}).derivative(function, self.test)
