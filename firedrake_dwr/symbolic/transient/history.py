"""A loop's problems, and which functions hold which of their fields at earlier steps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import firedrake as fd

Steps: TypeAlias = fd.NonlinearVariationalProblem | Sequence[fd.NonlinearVariationalProblem]
Earlier: TypeAlias = fd.Function | Sequence[fd.Function]
Previous: TypeAlias = Earlier | Mapping[fd.Function, Earlier]


def earlier_levels(
    unknowns: Sequence[fd.Function], previous: Previous
) -> tuple[dict[fd.Function, list[fd.Function]], list[fd.Function]]:
    """Those of each field that has any, the latest first, and the functions as they were named."""
    if not isinstance(previous, Mapping):
        if len(unknowns) > 1:
            raise TypeError(
                "For a list of problems, previous must be a dictionary such as {u: u_old}. An "
                "unknown that has no derivative in time needs no entry."
            )
        previous = {unknowns[0]: previous}
    fields = [field for u in unknowns for field in u.subfunctions]
    levels: dict[fd.Function, list[fd.Function]] = {}
    holders = []
    for key, given in previous.items():
        if not any(key is each for each in (*unknowns, *fields)):
            raise ValueError(
                f"previous has the key {key}, which no problem of the step solves for."
            )
        listed = list(given) if isinstance(given, list | tuple) else [given]
        for f in listed or [None]:
            if not isinstance(f, fd.Function):
                raise TypeError(
                    "previous must name the Functions that hold the earlier steps, the latest "
                    f"first, not {f!r}. Of a mixed one, give the whole, and not its split()."
                )
            for field, part in _matched([key] if key in fields else key.subfunctions, f):
                levels.setdefault(field, []).append(part)
        holders += listed
    # Where one problem starts from another's unknown, that is a stage on the way.
    for field in list(levels):
        while field in levels and (stage := levels[field][0]) is not field and stage in levels:
            levels[field] = levels.pop(stage)
    parts = [part for each in levels.values() for part in each]
    if len(set(parts)) < len(parts) or not parts:
        raise ValueError("previous must name at least one Function, and none twice.")
    return levels, holders


def _matched(
    fields: Sequence[fd.Function], f: fd.Function
) -> list[tuple[fd.Function, fd.Function]]:
    """The `fields` that `f` stands for. It may have just one, such as a flow's velocity."""
    parts = f.subfunctions
    if [each.ufl_shape for each in parts] == [each.ufl_shape for each in fields]:
        return list(zip(fields, parts, strict=True))
    like = [field for field in fields if field.ufl_element() == f.ufl_element()]
    if len(like) != 1:
        raise ValueError(
            f"previous holds {f.name()!r}, which fits neither its unknown nor exactly one field of "
            "that. Name the field, as in previous={w.sub(0): u_old}."
        )
    return [(like[0], parts[0])]
