"""The five parts of the estimate, as products of assembled residuals and weights.

With r = F(u; ·) = −ρ(u) and s = ρ*(u, z), and the index 2 for their values at u₂ and z₂.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import numpy as np

from firedrake_dwr.algebra.state import State
from firedrake_dwr.algebra.vectors import Fine, Low, Residual, S, Solution, dot
from firedrake_dwr.errors.samples import Sample


@dataclass(frozen=True)
class Pair(Generic[S]):
    """A primal and an adjoint approximation in one space, for the goal Σᵢ `weights`ᵢ Jᵢ."""

    state: State[S]
    z: Solution[S]
    weights: np.ndarray
    #: The part of the goal that no derivative shows, as a maximum has beside its sites.
    unplaced: float = 0.0

    @property
    def u(self) -> Solution[S]:
        return self.state.u

    @property
    def goal(self) -> float:
        return float(self.weights @ self.state.values)

    @property
    def factors(self) -> np.ndarray:
        return self.state.factors(self.weights)

    @cached_property
    def adjoint_residual(self) -> Residual[S]:
        return self.state.adjoint_residual(self.weights, self.z)

    def sample(self, factors: np.ndarray | None = None) -> Sample:
        """The Lagrangian here, with the chain rule's `factors` of this state unless given."""
        on, factors = self.state.on, self.factors if factors is None else factors
        # A reaction's term of the Lagrangian is F(u; φ), which joins −F(u; z).
        return Sample(on, {"u": self.u, "z": self.z - on.lifted(factors), "factors": factors})

    def whole_sample(self) -> Sample:
        """With what a change of the Dirichlet values needs."""
        return self.sample()._replace(adjoint_residual=self.adjoint_residual)


class Parts:
    """The parts for the solution `low`, its `embedded` copy, and the `enriched` pair."""

    def __init__(
        self, low: Pair[Low], embedded: Pair[Fine], enriched: Pair[Fine], is_linear: bool
    ) -> None:
        fine = enriched.state.on

        def product(a: Residual, b: Solution) -> float:
            return dot(a, b, fine.comm)

        self.low, self.embedded, self.enriched = low, embedded, enriched
        r, s, z = embedded.state.residual, embedded.adjoint_residual, embedded.z
        r2, s2, z2 = enriched.state.residual, enriched.adjoint_residual, enriched.z
        self.e, self.e_star = e, e_star = enriched.u - embedded.u, z2 - z
        # Dirichlet data that the user's space cannot hold leaves e_D on the boundary.
        # So does a bound where u₂ touches it, and there it leaves e*_D too.
        self.e_boundary, self.e_star_boundary = (x - fine.free * x for x in (e, e_star))
        on_bounds = 0.5 * product(r2, self.e_star_boundary)

        self.iteration = -product(low.state.residual, low.z)
        # L(u, z) under the enriched quadrature and geometry, less L(u, z) under the user's.
        self.consistency = embedded.goal - low.goal - product(r, z) - self.iteration
        # η_h = ½ ρ(u)(e*) + ½ ρ*(u, z)(e) + ½ ρ*(u₂, z₂)(e_D) + ½ ρ(u₂)(e*_D), and that.
        unplaced = enriched.unplaced - embedded.unplaced
        self.discretisation = self.consistency + unplaced - on_bounds
        self.discretisation += 0.5 * (
            product(s, e) - product(r, e_star) + product(s2, self.e_boundary)
        )
        # η_R = L(u₂, z₂) − L(u, z) − ½ [L′(u, z) + L′(u₂, z₂)](e, e*).
        self.remainder = 0.0
        if not is_linear:
            self.remainder = enriched.goal - embedded.goal - unplaced
            self.remainder += 0.5 * (product(r - r2, z + z2) - product(s + s2, e))
        # η_u = −½ ρ(u₂)(z₂ + z + e*_D), and η_z = ½ ρ*(u₂, z₂)(e − e_D).
        self.primal_weight = 0.5 * product(r2, z2 + z) + on_bounds
        self.adjoint_weight = 0.5 * product(s2, e - self.e_boundary)
        self.corrected_goal = enriched.goal - product(r2, z2)

    @property
    def eta(self) -> float:
        """η = η_h + η_k + η_R, which the two parts of the weights are compared with."""
        return self.discretisation + self.iteration + self.remainder
