"""What recovery adds to a vector of the user's space."""

from __future__ import annotations

import firedrake as fd
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Fine, Low, Solution, load, values_of
from firedrake_dwr.weights.recovery import Recovery


class Surplus:
    """Call it for the part of the recovered vector that lies beyond the user's space on `level`."""

    @PETSc.Log.EventDecorator("DWRWeights")
    def __init__(self, level: LevelProblem, method: str = "least_squares") -> None:
        low, fine = level.low, level.fine
        form = low.rewrite(low.forms.residual.form)
        self.recovery = Recovery(low.space, fine.space, method=method, form=form)
        self._low, self._fine = fd.Function(low.space), fd.Function(fine.space)

    @PETSc.Log.EventDecorator("DWRWeights")
    def __call__(self, low: Solution[Low]) -> Solution[Fine]:
        self.recovery.add_surplus(load(self._low, low), self._fine.zero())
        return values_of(self._fine)
