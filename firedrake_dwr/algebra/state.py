"""The goal and the residual at one approximate solution."""

from __future__ import annotations

from functools import cached_property
from typing import Generic

import numpy as np

from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.peaks import Surface
from firedrake_dwr.algebra.vectors import Residual, S, Solution, Vector, dot
from firedrake_dwr.symbolic.goals import GoalSet


class State(Generic[S]):
    """What the estimator needs to know of `u`, each piece assembled once."""

    def __init__(self, on: Discretisation[S], goals: GoalSet, u: Solution[S]) -> None:
        self.u = u
        self.on = on
        self._goals = goals
        self._derivatives: dict[bytes, Vector] = {}

    @cached_property
    def residual(self) -> Residual[S]:
        """F(u; ·)."""
        return self.on.residual(self.u)

    @cached_property
    def _chain_rule(self) -> tuple[np.ndarray, np.ndarray]:
        return self._goals.evaluate(self.atom_values)

    @cached_property
    def atom_values(self) -> np.ndarray:
        values = np.array(
            [
                self.surfaces[k].height if k in self.surfaces else self.on.number(atom, u=self.u)
                for k, atom in enumerate(self.on.forms.atoms)
            ]
        )
        for k, lift in self.on.lifts.items():
            values[k] = dot(self.residual, lift, self.on.comm)
        return values

    @cached_property
    def surfaces(self) -> dict[int, Surface]:
        """Those of the atoms that are maxima."""
        forms = self.on.forms
        return {k: self.on.surface(forms.atoms[k], u=self.u) for k in forms.peaks}

    def aim_at_peaks(self) -> None:
        """From now on, the level takes each maximum's derivatives at its peak in this state."""
        for surface in self.surfaces.values():
            surface.lattice.sites = surface.peak

    @property
    def values(self) -> np.ndarray:
        """Each goal's value."""
        return self._chain_rule[0]

    def factors(self, weights: np.ndarray) -> np.ndarray:
        """The derivatives of J = Σᵢ wᵢ Jᵢ with respect to the goals' atoms."""
        return weights @ self._chain_rule[1]

    def goal_derivative(self, weights: np.ndarray) -> Residual[S]:
        """J′(u)(·)."""
        key = weights.tobytes()
        # A maximum's sites may have moved since.
        if key not in self._derivatives or self.on.lattices:
            on, factors = self.on, self.factors(weights)
            found = on.goal_vector(on.forms.goal_derivative, u=self.u, factors=factors)
            if on.lifts:
                found += on.transposed_action(self.u, on.lifted(factors))
            self._derivatives[key] = found
        return self._derivatives[key]

    def adjoint_residual(self, weights: np.ndarray, z: Solution[S]) -> Residual[S]:
        """ρ*(u, z)(·) = J′(u)(·) − F′(u)(·; z)."""
        return self.goal_derivative(weights) - self.on.transposed_action(self.u, z)

    def moved_to(self, u: Solution[S]) -> State[S]:
        state = State(self.on, self._goals, u)
        if self._goals.is_affine and self.on.forms.atoms_are_linear:
            state._derivatives = self._derivatives
        return state
