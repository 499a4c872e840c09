"""The sweep forwards in the enriched spaces, and what its jumps say of the sweep itself."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np
from firedrake.exceptions import ConvergenceError

from firedrake_dwr.diagnostics import Stage
from firedrake_dwr.problems.transient.forward import Forward, sweep_forwards
from firedrake_dwr.problems.transient.waves import lost_waves
from firedrake_dwr.problems.transient.windows import ENRICHED


class Confirmation(NamedTuple):
    goals: np.ndarray
    #: The norm of its jumps, over that of the user's scheme. Where all is smooth, it is small.
    jumps: float
    #: What each step costs each goal, of a wave that it damps away.
    lost: np.ndarray


def confirmation(forward: Forward, stage: Stage) -> Confirmation:
    level, values, losses, most = forward.windows[0].level, [], 0.0, -1.0
    sweep = sweep_forwards(forward.windows, ENRICHED, forward.tolerance, stage)
    with contextlib.closing(sweep):
        for taken in sweep:
            values.append(taken.values)
            loss = taken.window.scheme(ENRICHED).loss(taken.step, taken.U, taken.start)
            losses += (loss := abs(np.nan_to_num(level.comm.allreduce(loss))))
            if loss > most:
                most, worst = loss, taken
    goals = level.problem.goals.of_parts(np.sum(values, axis=0))[0]
    if not np.isfinite(goals).all():
        raise ConvergenceError("Its goal is not finite.")
    jumps = (losses / (forward.squares[:, 0].sum() or np.inf)) ** 0.5
    return Confirmation(goals, jumps, lost_waves(worst, forward.steps, forward.gradients))
