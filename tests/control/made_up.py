"""A problem that is only numbers: its goal is 1, and `errors` says how far off each level is."""

import contextlib

import numpy as np

from firedrake_dwr.control.error_bar import Judge
from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.control.limits import Limits
from firedrake_dwr.control.loop import adapt
from firedrake_dwr.control.policy import Policy

BOTH = frozenset({"primal", "adjoint"})


def evidence(dofs, error, missed=0.0, activity=None, exact=1.0, solved=BOTH, **others):
    """A level whose corrected goal is off by `missed`."""
    corrected = np.array([exact - missed])
    return Evidence(
        dofs=dofs,
        rate=1.0,
        values=np.array([exact - error]),
        corrected=corrected,
        recovered=np.array([error - missed]),
        magnitudes=np.ones(1),
        weights=np.ones(1),
        activity=abs(error - missed) if activity is None else activity,
        solved=frozenset(solved),
        **others,
    )


def judged(levels, policy=None, **limits):
    """A judge that has accepted these levels."""
    judge = Judge(Limits((), 1, **limits).tolerances, policy or Policy())
    for level in levels:
        judge.verdicts.append(judge.assess(level))
    return judge


class MadeUp:
    """``describe(dofs, solved)`` gives each level's evidence. It is its own level."""

    levels, most_growth = 0, 4

    def __init__(self, describe):
        self.describe, self.planned, self.log, self.checked = describe, 100, [], []

    @contextlib.contextmanager
    def solved(self):
        self.dofs, self.attempted = self.planned, set()
        self.levels += 1
        yield self

    def evidence(self):
        return self.describe(self.dofs, self.attempted)

    def improve_weights(self, required):
        self.attempted |= set(required)
        self.log.append("solve")

    def check_on_finer_mesh(self):
        self.checked.append(self.dofs)

    def keep(self, level, verdict):
        self.kept = verdict
        self.log.append("keep")

    def plan(self, level, aim):
        self.log.append("plan")
        self.planned = int(self.dofs * np.clip(1 / (aim.reduction or 0.25), 1.5, self.most_growth))
        return self.planned

    def conclude(self, level, is_last):
        self.log.append("last" if is_last else "next")

    def run(self, policy=None, **keywords):
        limits = Limits((), self.planned, **keywords)
        self.judge = Judge(limits.tolerances, policy or Policy())
        return list(adapt(self, self.judge, limits))[-1]
