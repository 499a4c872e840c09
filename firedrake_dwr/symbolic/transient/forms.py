"""Every form that a problem in time needs in one space, at one time.

They are forms in space alone, so the same few kernels serve every degree and every rule in time.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
from ufl.domain import extract_domains

from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.switches import ORDERINGS
from firedrake_dwr.symbolic.terms import Terms
from firedrake_dwr.symbolic.transient.derivatives import at_zero

#: How much each of the three equations counts in the Lagrangian.
SWITCHES = "in_step", "at_jump", "at_start"


class Clock(NamedTuple):
    """What stands in for the user's ``t`` and ``dt``."""

    now: fd.Constant
    earlier: fd.Constant
    step: fd.Constant

    def is_in(self, terms: Terms) -> bool:
        return any(map(terms.holds, self))


class TimeForms(Forms):
    """The residual F(u, rate; v), its `jump` m(u) − m(before), and the `first_jump`.

    That is the jump from the initial expression, to which it adds "before". The constants are the
    clock's, and the `SWITCHES`.
    """

    switches = (*SWITCHES, "factors")

    @property
    def jump(self) -> Terms:
        return self.equations[1]

    @property
    def first_jump(self) -> Terms:
        return self.equations[2]

    @cached_property
    def clock(self) -> Clock:
        return Clock(*(self.constants[name] for name in Clock._fields))

    @cached_property
    def mass(self) -> Terms:
        """The residual's derivative by the rate."""
        return self.residual.derivative(self.functions["rate"], self.trial)

    @cached_property
    def stiffness(self) -> Terms:
        """Its derivative by u, which an ordinary differential equation may lack."""
        return self.jacobian or self.mass.times(fd.Constant(0))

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
        return at_zero(self.residual, self.u, self.functions["rate"])

    @cached_property
    def transposed_mass(self) -> Terms:
        return self._transposed(self.residual, self.functions["rate"])

    @cached_property
    def transposed_jumps(self) -> tuple[Terms, Terms]:
        """The derivatives of jump(z) by its later and its earlier side."""
        before = self.functions["before"]
        return self._transposed(self.jump, self.u), self._transposed(self.jump, before)

    @cached_property
    def atom_derivatives(self) -> list[Terms]:
        return [self.slope(atom) for atom in self.atoms]

    @cached_property
    def fixed_atoms(self) -> list[bool]:
        """Which atoms are the same affine function at all times."""
        return [
            atom.is_affine_in(self.u, derivative) and not self.clock.is_in(atom)
            for atom, derivative in zip(self.atoms, self.atom_derivatives, strict=True)
        ]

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

    def _weighted_equations(self) -> Terms:
        return sum(
            map(Terms.times, self.equations, map(self.constants.__getitem__, SWITCHES)), Terms()
        )

    def _transposed(self, terms: Terms, function: fd.Function) -> Terms:
        return terms.replace({self.test: self.z}).derivative(function, self.test)
