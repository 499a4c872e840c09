"""An adaptive solve as one block on pyadjoint's tape.

A replay keeps the meshes that were recorded, so that the solution is a smooth function of its data.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from pyadjoint import get_working_tape
from pyadjoint.block_variable import BlockVariable

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.ladder import first_success
from firedrake_dwr.algebra.solving.options import TIGHT
from firedrake_dwr.algebra.vectors import Vector, load, values_of
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.errors.derivatives import Derivatives, Slope, added
from firedrake_dwr.errors.samples import Sample
from firedrake_dwr.problems.steady.sequence import SteadyLevels
from firedrake_dwr.problems.taping import Relevant, RunBlock
from firedrake_dwr.symbolic.terms import Expr


class SolveBlock(RunBlock):
    """From the data to the solution on the last mesh, and to ``u`` if that was written to.

    Make it before the run, and `record` it after.
    """

    def __init__(self, levels: SteadyLevels) -> None:
        super().__init__(problem := levels.problem, problem.inputs())
        self._solvers, self._conditions = levels.settings.solvers, problem.conditions()
        if any(_is_restricted(each.value) for each in self._conditions):
            warn(
                "With restrict=True, Firedrake copies a Function that gives Dirichlet values, and "
                "the tape does not see that. If it depends on a control, leave restrict out.",
                problem.mesh.comm,
                UserWarning,
            )

    def record(self, levels: SteadyLevels) -> None:
        assert levels.last is not None
        places = [(levels.last.adapted, levels.last.added, levels.last.solution)]
        if levels.has_written_u:
            places.append((levels.first.adapted, 0, self._problem.users_u))
        self._places = [(adapted, degrees) for adapted, degrees, _ in places]
        self._guesses = [values_of(self._unrestricted(solution)) for *_, solution in places]
        get_working_tape().add_block(self)
        for *_, solution in places:
            self.add_output(solution.create_block_variable())
        # A chain's solutions are taken from the whole once more, for the tape to see it.
        shown, last = levels.problem.shown, levels.last
        last.shown = {each.like: each.of(last.solution) for each in shown}
        for each in shown if levels.has_written_u and self._problem.links else ():
            each.like.assign(each.of(self._problem.users_u))

    def recompute_component(
        self, inputs: list, block_variable: BlockVariable, idx: int, prepared: None
    ) -> fd.Function:
        with self._level(idx, inputs) as level:
            low, recorded = level.low, self._guesses[idx]
            latest = values_of(self._unrestricted(block_variable.saved_output))
            attempts = (partial(level.solver.solve, low.constrained(x)) for x in (latest, recorded))
            u = first_success(attempts, level.comm, ConvergenceError)
        result = fd.Function(block_variable.output.function_space())
        return result.assign(low.function(u)) if idx else load(result, u)

    def prepare_evaluate_adj(self, inputs: list, adj_inputs: list, relevant: Relevant) -> dict:
        self._refuse_shape(relevant)
        gradients: dict[int, Slope] = {}
        for idx, (output, seed) in enumerate(zip(self.get_outputs(), adj_inputs, strict=True)):
            if seed is None:
                continue
            with self._level(idx, inputs) as level:
                u = values_of(self._unrestricted(output.saved_output))
                derivatives = _derivatives(level, u, values_of(self._unrestricted(seed)))
                for i, _ in relevant:
                    if i < len(self._inputs):
                        slope = derivatives.by(self._inputs[i], with_parts=False)
                        gradients[i] = added(gradients.get(i), slope)
        return {i: x.ravel() if isinstance(x, np.ndarray) else x for i, x in gradients.items()}

    def _unrestricted(self, f: fd.Function | fd.Cofunction) -> fd.Function:
        V, own = f.function_space(), self._problem.space
        if not any(field.boundary_set for field in V):
            return f
        primal = fd.Function(V.dual(), val=f.dat) if isinstance(f, fd.Cofunction) else f
        return fd.Function(own).assign(primal)

    @contextlib.contextmanager
    def _level(self, idx: int, values: list) -> Iterator[LevelProblem]:
        """The problem of one output, while the user's data holds the tape's `values`."""
        with self._holding(values), contextlib.ExitStack() as cleanup:
            adapted, degrees = self._places[idx]
            level = LevelProblem(self._problem, adapted, self._solvers, degrees, self._conditions)
            cleanup.callback(level.solver.release)
            yield level


def _derivatives(level: LevelProblem, u: Vector, seed: Vector) -> Derivatives:
    """Those of a functional whose derivative by the solution `u` is `seed`."""
    level.low.settle(u)
    z = level.solver.solve_adjoint(u, seed, TIGHT)
    values = {"u": u, "z": z, "factors": np.zeros(len(level.low.forms.atoms))}
    sample = Sample(level.low, values, seed - level.low.transposed_action(u, z))
    return Derivatives(level, level.low, lambda: [sample])


def _is_restricted(value: Expr) -> bool:
    return isinstance(value, fd.Function) and bool(value.function_space().boundary_set)
