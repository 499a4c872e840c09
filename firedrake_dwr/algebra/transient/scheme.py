"""One step of dG(r), as a map between arrays with a row for each stage.

Rᵢ = k wᵢ F(Uᵢ, Uᵢ′, tᵢ) + φᵢ(0) [m(U(0)) − m(u⁻)], on a step of length k with Gauss's weights w.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firedrake_dwr.algebra.transient.operators import Operators
from firedrake_dwr.algebra.transient.rule import Moment, Rule, Step
from firedrake_dwr.algebra.vectors import Vector

Stages = np.ndarray


class Start(NamedTuple):
    """The value before a step. If it came from outside the space, `rest` is the jump to it."""

    value: Vector
    rest: Vector | float = 0.0


class Scheme:
    """The `rule`'s dG for these `operators`. Residuals keep their rows on Dirichlet nodes.

    Where the form holds ``dt``, that is `dt_share` of the step's length.
    """

    def __init__(self, operators: Operators, rule: Rule, dt_share: float = 1.0) -> None:
        self.operators, self.rule, self._dt_share = operators, rule, dt_share
        self.free, self.comm = operators.free, operators.comm

    def constrained(self, step: Step, U: Stages) -> Stages:
        """`U` with its Dirichlet values.

        They are exact at the Radau points. The scheme's derivative of them is then the projection
        of the true one, which a pressure needs.
        """
        operators, rule = self.operators, self.rule
        if not operators.boundary_values.are_moving:
            return self.free * U + operators.boundary_values.fixed
        values = [operators.boundary_values(self.at(step, x)) for x in rule.radau_points]
        return self.free * U + rule.from_radau @ values

    def residual(self, step: Step, U: Stages, start: Start) -> Stages:
        operators, rule = self.operators, self.rule
        inside = list(map(operators.residual, self.moments(step), U, self.rates(step, U)))
        jump = np.outer(rule.left, self.jump(step, U, start))
        return step.length * rule.weights[:, None] * inside + jump

    def jump(self, step: Step, U: Stages, start: Start) -> Vector:
        """m(U(0)) − m(u⁻). With its rest, one onto another mesh vanishes for a short step."""
        return self.operators.jump(self.at(step, 0), self.rule.left @ U, start.value) + start.rest

    def loss(self, step: Step, U: Stages, start: Start) -> float:
        """This rank's share of ‖[u]‖², in the norm of the mass."""
        return (self.rule.left @ U - start.value) @ (self.free * self.jump(step, U, start))

    def transposed(self, step: Step, U: Stages, before: Vector, Z: Stages) -> Stages:
        """The derivative of Z·`residual` by `U`."""
        operators, rule = self.operators, self.rule
        rates, weighted = self.rates(step, U), rule.weights[:, None] * Z
        inside = list(map(operators.transposed, self.moments(step), U, rates, weighted))
        by_u, by_rate = np.stack(inside, axis=1)
        jump = operators.transposed_jump(
            self.at(step, 0), rule.left @ U, before, rule.left @ Z, False
        )
        return step.length * by_u + rule.slopes.T @ by_rate + np.outer(rule.left, jump)

    def passed_back(self, step: Step, U: Stages, before: Vector, Z: Stages) -> Vector:
        """The derivative of −Z·`residual` by the value `before` the step."""
        left = self.rule.left
        return -self.operators.transposed_jump(self.at(step, 0), left @ U, before, left @ Z, True)

    def squares(self, step: Step, U: Stages, start: Start, origin: Vector) -> list[float]:
        """This rank's shares of ‖[u]‖², ‖u − `origin`‖² and ‖u‖², in the norm of the mass."""
        end, at = self.rule.right @ U, self.at(step, 0)
        others = (
            x @ self.operators.transposed_jump(at, end, end, x, False) for x in (end - origin, end)
        )
        return [self.loss(step, U, start), *others]

    def rates(self, step: Step, U: Stages) -> Stages:
        return self.rule.slopes @ U / step.length

    def moments(self, step: Step) -> list[Moment]:
        """Those of the stages."""
        return [self.at(step, share) for share in self.rule.points]

    def at(self, step: Step, share: float) -> Moment:
        """The moment at that share of the step. The jump is at 0."""
        now = step.time(share)
        return {"now": now, "earlier": 2 * step.start - now, "step": self._dt_share * step.length}
