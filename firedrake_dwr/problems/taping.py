"""What all blocks on pyadjoint's tape share."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import firedrake as fd
from pyadjoint import Block, get_working_tape, set_working_tape
from pyadjoint.block_variable import BlockVariable

from firedrake_dwr.errors.derivatives import Slope
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.symbolic.data import holding
from firedrake_dwr.symbolic.problem import GoalProblem, Input
from firedrake_dwr.symbolic.tables import space_of

Relevant = Sequence[tuple[int, BlockVariable]]


class RunBlock(Block):
    """An adaptive run of `problem`, which depends on these `inputs` and on the mesh."""

    def __init__(self, problem: GoalProblem, inputs: Sequence[Input]) -> None:
        super().__init__()
        self._problem = problem
        self._inputs = list(dict.fromkeys([*inputs, *_read_by_samplers(problem)]))
        for dependency in (*self._inputs, problem.mesh):
            self.add_dependency(dependency)

    def evaluate_adj_component(
        self, inputs: list, adj_inputs: list, variable: BlockVariable, idx: int, prepared: dict
    ) -> Slope | None:
        return prepared.get(idx)

    def prepare_recompute_component(self, inputs: list, relevant: Relevant) -> object:
        self._refuse_shape(list(enumerate(self.get_dependencies())))
        return None

    def prepare_evaluate_tlm(self, *_: object) -> None:
        raise NotImplementedError(
            "Hessians and tangent linear models of an adaptive solve are not supported. Use "
            "a quasi-Newton method, or tape Firedrake's own solver on solver.mesh."
        )

    prepare_evaluate_hessian = prepare_evaluate_tlm

    def _refuse_shape(self, relevant: Relevant) -> None:
        if any(
            each.output is self._problem.mesh and each.is_control_dependent for _, each in relevant
        ):
            raise NotImplementedError(
                "The mesh depends on a control, and a replay of an adaptive solve cannot "
                "move the adapted one. Use solver.sensitivity(SpatialCoordinate(mesh))."
            )

    @contextlib.contextmanager
    def _holding(self, values: list) -> Iterator[None]:
        """The user's data holds the tape's `values` for a while."""
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._problem.read_values)
            for own, value in zip(self._inputs, values, strict=False):
                cleanup.enter_context(holding(own, [dat.data_ro.copy() for dat in value.dat]))
            self._problem.read_values()
            yield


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


def _read_by_samplers(problem: GoalProblem) -> list[fd.Function | fd.Constant]:
    """What the callables of ``data`` take from outside, as a tape of their own shows."""
    with set_working_tape() as tape:
        for f in problem.data.samplers:
            problem.data.sample(f, problem.mesh)
        if tables := problem.tables:
            for f in tables.sources:
                tables.holders[f](space_of(f), sum(tables.span) / 2)
    blocks = tape.get_blocks()
    made = {id(each.output) for block in blocks for each in block.get_outputs()}
    read = [each.output for block in blocks for each in block.get_dependencies()]
    made |= {id(problem.tables.t)} if problem.tables else set()
    return [x for x in read if isinstance(x, fd.Function | fd.Constant) and id(x) not in made]
