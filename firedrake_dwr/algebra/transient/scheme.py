"""One step of dG(r), as a map between arrays with a row for each stage.

Rᵢ = k wᵢ F(Uᵢ, Uᵢ′, tᵢ) + φᵢ(0) [m(U(0)) − m(u⁻)], on a step of length k with Gauss's weights w.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firedrake_dwr.algebra.transient.operators import Operators
from firedrake_dwr.algebra.transient.rule import Rule, Step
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
        self.free, self.comm, self._clock = operators.free, operators.comm, operators.clock

    def constrained(self, step: Step, U: Stages) -> Stages:
        """`U` with its Dirichlet values.

        They are exact at the Radau points. The scheme's derivative of them is then the projection
        of the true one, which a pressure needs.
        """
        operators, rule = self.operators, self.rule
        if not operators.boundary_values.are_moving:
            return self.free * U + operators.boundary_values()
        values = [operators.boundary_values() for _ in self.times(step, rule.radau_points)]
        return self.free * U + rule.from_radau @ values

    def residual(self, step: Step, U: Stages, start: Start) -> Stages:
        operators, rule = self.operators, self.rule
        rates = self.rates(step, U)
        inside = [operators.residual(U[i], rates[i]) for i in self.times(step, rule.points)]
        self.at_jump(step)
        jump = operators.jump(rule.left @ U, start.value) + start.rest
        return step.length * rule.weights[:, None] * inside + np.outer(rule.left, jump)

    def transposed(self, step: Step, U: Stages, before: Vector, Z: Stages) -> Stages:
        """The derivative of Z·`residual` by `U`."""
        operators, rule = self.operators, self.rule
        rates, weighted = self.rates(step, U), rule.weights[:, None] * Z
        by_u, by_rate = np.stack(
            [
                operators.transposed(U[i], rates[i], weighted[i])
                for i in self.times(step, rule.points)
            ],
            axis=1,
        )
        self.at_jump(step)
        jump = operators.transposed_jump(rule.left @ U, before, rule.left @ Z, by_before=False)
        return step.length * by_u + rule.slopes.T @ by_rate + np.outer(rule.left, jump)

    def passed_back(self, step: Step, U: Stages, before: Vector, Z: Stages) -> Vector:
        """The derivative of −Z·`residual` by the value `before` the step."""
        left = self.rule.left
        self.at_jump(step)
        return -self.operators.transposed_jump(left @ U, before, left @ Z, by_before=True)

    def squares(self, step: Step, U: Stages, start: Start, origin: Vector) -> list[float]:
        """This rank's shares of ‖[u]‖², ‖u − `origin`‖² and ‖u‖², in the norm of the mass."""
        after, end, operators = self.rule.left @ U, self.rule.right @ U, self.operators
        self.at_jump(step)
        # With its rest, a jump onto another mesh vanishes for a short step.
        jump = (after - start.value) @ (
            self.free * (operators.jump(after, start.value) + start.rest)
        )
        return [
            jump,
            *(x @ operators.transposed_jump(end, end, x, False) for x in (end - origin, end)),
        ]

    def rates(self, step: Step, U: Stages) -> Stages:
        return self.rule.slopes @ U / step.length

    def times(self, step: Step, shares: np.ndarray) -> Iterator[int]:
        """Set the clock to each of these shares of the step in turn, and count them."""
        self._clock.step.assign(self._dt_share * step.length)
        for index, share in enumerate(shares):
            self._clock.now.assign(step.time(share))
            yield index

    def at_jump(self, step: Step) -> None:
        """Set the clock for the jump at the step's start."""
        now, clock = step.time(0.0), self._clock
        clock.now.assign(now)
        clock.earlier.assign(2 * step.start - now)
        clock.step.assign(self._dt_share * step.length)
