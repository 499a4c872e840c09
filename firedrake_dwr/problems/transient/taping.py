"""A run in time as one block on pyadjoint's tape. A replay keeps its steps and its meshes."""

from __future__ import annotations

from typing import NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, get_working_tape
from pyadjoint.block_variable import BlockVariable

from firedrake_dwr.algebra.vectors import fields_of, load, values_of
from firedrake_dwr.problems.taping import Relevant, RunBlock
from firedrake_dwr.problems.transient.forward import Forward
from firedrake_dwr.problems.transient.sensitivities import Functional, slopes
from firedrake_dwr.problems.transient.sequence import FinishedSweep, TimeLevels
from firedrake_dwr.symbolic.data import checksum


class _State(NamedTuple):
    """An output that has these `fields` of the solution at a `time`, or else at the end."""

    time: float | None
    fields: list[int]


class TimeBlock(RunBlock):
    """From the data to the `goals`, and to each state that the user has asked for.

    Make it before the run, and `record` it after.
    """

    def __init__(self, levels: TimeLevels) -> None:
        super().__init__(levels.problem, list(levels.problem.users_inputs()))
        self._levels, self._states = levels, list[_State]()
        self._replay: tuple[list, Forward] | None = None

    def record(self, last: FinishedSweep) -> None:
        self._last, self.goals = last, list(map(AdjFloat, last.forward.goals))
        get_working_tape().add_block(self)
        for goal in self.goals:
            self.add_output(goal.create_block_variable())
        self._replay = self._checksums(), last.forward

    def add_state(self, f: fd.Function, time: float | None, fields: list[int]) -> None:
        self._states.append(_State(time, fields))
        self.add_output(f.create_block_variable())

    def prepare_recompute_component(self, inputs: list, relevant: Relevant) -> Forward:
        super().prepare_recompute_component(inputs, relevant)
        # The run itself solved its steps too loosely for a Taylor test, so it is no replay.
        with self._holding(inputs):
            return self._replayed()

    def recompute_component(
        self, inputs: list, variable: BlockVariable, idx: int, forward: Forward
    ) -> AdjFloat | fd.Function:
        if idx < len(self.goals):
            return AdjFloat(forward.goals[idx])
        state = self._states[idx - len(self.goals)]
        time = self._time_of(state, forward)
        parts = fields_of(forward.at(time), forward.space_at(time))
        values = np.concatenate([parts[i] for i in state.fields])
        return load(fd.Function(variable.output.function_space()), values)

    def prepare_evaluate_adj(self, inputs: list, adj_inputs: list, relevant: Relevant) -> dict:
        self._refuse_shape(relevant)
        indices, count = [i for i, _ in relevant if i < len(self._inputs)], len(self.goals)
        with self._holding(inputs):
            forward, seeds = self._levels.again(self._last, self._forward()), []
            for state, seed in zip(self._states, adj_inputs[count:], strict=True):
                if seed is not None:
                    time = self._time_of(state, forward)
                    parts = fields_of(whole := 0 * forward.at(time), forward.space_at(time))
                    for i, piece in zip(state.fields, seed.subfunctions, strict=True):
                        parts[i] += values_of(piece)
                    seeds.append((time, whole))
            weights = np.array(
                [0.0 if seed is None else float(seed) for seed in adj_inputs[:count]]
            )
            by = [self._inputs[i] for i in indices]
            found = slopes(self._levels, self._last, forward, Functional(weights, seeds), by, False)
        return {
            i: x.ravel() if isinstance(x, np.ndarray) else x
            for i, x in zip(indices, found, strict=True)
        }

    def _forward(self) -> Forward:
        """The run for the values that the inputs hold now."""
        assert self._replay is not None
        if self._problem.mesh.comm.allreduce(int(self._replay[0] != self._checksums())):
            return self._replayed()
        return self._replay[1]

    def _replayed(self) -> Forward:
        self._replay = self._checksums(), self._levels.replayed(self._last).finished()
        return self._replay[1]

    def _checksums(self) -> list:
        return list(map(checksum, self._inputs))

    def _time_of(self, state: _State, forward: Forward) -> float:
        return forward.steps[-1].end if state.time is None else state.time
