"""An adaptive solve as one block on pyadjoint's tape.

A replay keeps the meshes that were recorded, so that the solution is a smooth function of its data.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from pyadjoint import Block, get_working_tape, set_working_tape
from pyadjoint.block_variable import BlockVariable

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.solving.ladder import first_success
from firedrake_dwr.algebra.solving.options import TIGHT
from firedrake_dwr.algebra.vectors import Vector, load, values_of
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.errors.derivatives import Derivatives
from firedrake_dwr.errors.samples import Sample
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.problems.steady.sequence import SteadyLevels
from firedrake_dwr.symbolic.data import holding
from firedrake_dwr.symbolic.steady import SteadyProblem
from firedrake_dwr.symbolic.terms import Expr

Relevant = Sequence[tuple[int, BlockVariable]]
Slope: TypeAlias = np.ndarray | fd.Function | fd.Cofunction


class SolveBlock(Block):
    """From the data to the solution on the last mesh, and to ``u`` if that was written to.

    Make it before the run, and `record` it after.
    """

    def __init__(self, levels: SteadyLevels) -> None:
        super().__init__()
        self._problem, self._solvers = levels.problem, levels.settings.solvers
        problem, self._conditions = self._problem, self._problem.conditions()
        self._inputs = list(dict.fromkeys([*problem.inputs(), *_read_by_samplers(problem)]))
        if any(_is_restricted(each.value) for each in self._conditions):
            warn(
                "With restrict=True, Firedrake copies a Function that gives Dirichlet values, and "
                "the tape does not see that. If it depends on a control, leave restrict out.",
                problem.mesh.comm,
                UserWarning,
            )
        for dependency in (*self._inputs, self._problem.mesh):
            self.add_dependency(dependency)

    def record(self, levels: SteadyLevels) -> None:
        assert levels.last is not None
        places = [(levels.last.adapted, levels.last.added, levels.last.solution)]
        if levels.has_written_u:
            places.append((levels.first.adapted, 0, self._problem.users_u))
        self._places = [(adapted, added) for adapted, added, _ in places]
        self._guesses = [values_of(self._unrestricted(solution)) for *_, solution in places]
        get_working_tape().add_block(self)
        for *_, solution in places:
            self.add_output(solution.create_block_variable())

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
                        gradients[i] = _sum(gradients.get(i), slope)
        return gradients

    def evaluate_adj_component(
        self, inputs: list, adj_inputs: list, variable: BlockVariable, idx: int, prepared: dict
    ) -> Slope | None:
        return prepared.get(idx)

    def prepare_recompute_component(self, inputs: list, relevant: Relevant) -> None:
        self._refuse_shape(list(enumerate(self.get_dependencies())))

    def prepare_evaluate_tlm(self, *_: object) -> None:
        raise NotImplementedError(
            "Hessians and tangent linear models of AdaptiveSolver.solve() are not supported. Use "
            "a quasi-Newton method, or tape Firedrake's own solver on solver.mesh."
        )

    prepare_evaluate_hessian = prepare_evaluate_tlm

    def _refuse_shape(self, relevant: Relevant) -> None:
        if any(
            each.output is self._problem.mesh and each.is_control_dependent for _, each in relevant
        ):
            raise NotImplementedError(
                "The mesh depends on a control, and a replay of AdaptiveSolver.solve() cannot "
                "move the adapted one. Use solver.sensitivity(SpatialCoordinate(mesh))."
            )

    def _unrestricted(self, f: fd.Function | fd.Cofunction) -> fd.Function:
        V, own = f.function_space(), self._problem.space
        if not any(field.boundary_set for field in V):
            return f
        primal = fd.Function(V.dual(), val=f.dat) if isinstance(f, fd.Cofunction) else f
        return fd.Function(own).assign(primal)

    @contextlib.contextmanager
    def _level(self, idx: int, values: list) -> Iterator[LevelProblem]:
        """The problem of one output, while the user's data holds the tape's `values`."""
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._problem.read_values)
            for own, value in zip(self._inputs, values, strict=False):
                cleanup.enter_context(holding(own, [dat.data_ro.copy() for dat in value.dat]))
            self._problem.read_values()
            adapted, added = self._places[idx]
            level = LevelProblem(self._problem, adapted, self._solvers, added, self._conditions)
            cleanup.callback(level.solver.release)
            yield level


class TransferBlock(Block):
    """Records that `copy` is `f`, carried to `adapted`."""

    def __init__(self, adapted: AdaptedMesh, f: fd.Function, copy: fd.Function) -> None:
        super().__init__()
        self._adapted = adapted
        self.add_dependency(f)
        get_working_tape().add_block(self)
        self.add_output(copy.create_block_variable())

    def recompute_component(self, inputs: list, *_: object) -> fd.Function:
        return self._adapted.from_first_mesh(inputs[0], exact=True)

    def evaluate_tlm_component(self, inputs: list, tangents: list, *_: object) -> fd.Function:
        return self.recompute_component(tangents)

    def evaluate_adj_component(self, inputs: list, seeds: list, *_: object) -> fd.Cofunction:
        return self._adapted.to_first_mesh(seeds[0], inputs[0].function_space())

    evaluate_hessian_component = evaluate_adj_component


def _derivatives(level: LevelProblem, u: Vector, seed: Vector) -> Derivatives:
    """Those of a functional whose derivative by the solution `u` is `seed`."""
    z = level.solver.solve_adjoint(u, seed, TIGHT)
    values = {"u": u, "z": z, "factors": np.zeros(len(level.low.forms.atoms))}
    return Derivatives(level, Sample(level.low, values, seed - level.low.transposed_action(u, z)))


def _sum(before: Slope | None, slope: Slope) -> Slope:
    if isinstance(slope, np.ndarray):
        return slope.ravel() + (0 if before is None else before)
    return slope if before is None else load(slope, values_of(before) + values_of(slope))


def _read_by_samplers(problem: SteadyProblem) -> list[fd.Function | fd.Constant]:
    """What the callables of ``data`` take from outside, as a tape of their own shows."""
    with set_working_tape() as tape:
        for f in problem.data.samplers:
            problem.data.sample(f, problem.mesh)
    blocks = tape.get_blocks()
    made = {id(each.output) for block in blocks for each in block.get_outputs()}
    read = [each.output for block in blocks for each in block.get_dependencies()]
    return [x for x in read if isinstance(x, fd.Function | fd.Constant) and id(x) not in made]


def _is_restricted(value: Expr) -> bool:
    return isinstance(value, fd.Function) and bool(value.function_space().boundary_set)
