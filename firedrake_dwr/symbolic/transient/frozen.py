"""Warnings of what a script's loop used to update, and what now stays as it is."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Mapping

import firedrake as fd
from mpi4py import MPI

from firedrake_dwr.diagnostics import variable_names, warn
from firedrake_dwr.symbolic.data import largest
from firedrake_dwr.symbolic.joined import pieces
from firedrake_dwr.symbolic.terms import Expr
from firedrake_dwr.symbolic.transient.script import Script, is_variable

# Not "cold", "threshold", "manifold", "elastic" or "plastic".
_EARLIER = re.compile(
    r"(?<!esh)(?<!nif)(?<![_ ]c)(?<!^c)old|prev|last(?!ic)|_n$|n_?m(inus)?_?\d", re.IGNORECASE
)
_TIME = re.compile(r"(t|time)(_\w*)?")


def warn_of_old_values(script: Script, held: Iterable[fd.Function], names: Mapping) -> None:
    """Name each of the functions `held` in the equations that looks like a step before."""
    V = script.u.function_space()
    initial = list(zip(V, pieces(script.initial, V), strict=True))
    unknowns = tuple(names.get(each.like, each.like.name()) for each in script.shown)
    for f in held:
        name, is_zero = names.get(f, f.name()), not largest(f)
        like = [
            (part, start)
            for part in f.subfunctions
            for field, start in initial
            if part.ufl_element() == field.ufl_element()
        ]
        if like and (
            _EARLIER.search(f"{f.name()} {name}")
            or (name.startswith(unknowns) if is_zero else any(_is_near(*x) for x in like))
        ):
            called = f"{f.name()!r}" + f" (your {name})" * (name != f.name())
            warn(
                f"The Function {called} looks like the solution at an earlier step, but it keeps "
                "its present values for the whole run. Write the unknown in its place, or name it "
                f"in from_step's previous. If it is data, say so with data={{{name}: None}}.",
                script.mesh.comm,
            )


def warn_of_a_clock(nodes: Iterable[Expr], comm: MPI.Comm) -> None:
    """No ``t`` was given. Say so if the calling script has that name for one of these `nodes`."""
    for name in variable_names(list(filter(is_variable, nodes))).values():
        if _TIME.fullmatch(name):
            warn(
                f"The step holds your {name}, which keeps its present value for the whole run. If "
                f"it is the time, pass t={name}. If not, pass t=Constant(0).",
                comm,
            )


def _is_near(f: fd.Function, initial: Expr) -> bool:
    """A projection of the initial values counts too."""
    gap = fd.Function(f.function_space())
    with contextlib.suppress(NotImplementedError, ValueError):
        return largest(gap.interpolate(initial - f)) < largest(f) / 20
    return False
