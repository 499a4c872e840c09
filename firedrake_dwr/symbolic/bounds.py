"""The argument ``bounds``, as an expression for each field and side that has one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl

from firedrake_dwr.symbolic.enrichment import Space, is_mixed, is_real
from firedrake_dwr.symbolic.joined import pieces
from firedrake_dwr.symbolic.switches import rebuilt
from firedrake_dwr.symbolic.terms import Expr

Side: TypeAlias = Expr | float | list | tuple | None
Bounds: TypeAlias = tuple[Side, Side]

#: A bound of this size is none.
OPEN = 1e15
NAMES = {-1: "The lower bound", 1: "The upper bound"}


class Bound(NamedTuple):
    """The part at these `indices` stays above `value` if `side` is −1, and below it if it is 1."""

    indices: tuple[int, ...]
    value: Expr
    side: int


def checked_bounds(given: Bounds | None, V: Space) -> list[Bound]:
    if given is None:
        return []
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise TypeError("bounds must be a pair (lower, upper), of which either may be None.")
    found = [
        Bound((index,) if is_mixed(V) else (), value, side)
        for side, each in zip(NAMES, given, strict=True)
        for index, value in _by_field(each, V, side)
    ]
    if found and any(map(is_real, V)):
        raise ValueError(
            "bounds are not supported in a space with a Real component, as PETSc's solver for "
            "them needs one sparse matrix. Prescribe that number, or use a penalty."
        )
    return found


def _by_field(given: Side, V: Space, side: int) -> Iterator[tuple[int, Expr]]:
    try:
        if given is None or isinstance(given, Real) or getattr(given, "ufl_shape", None) == ():
            entries: Sequence[Side] = [given] * len(V)
        elif isinstance(given, list | tuple) and len(V) == len(given) > 1:
            entries = list(given)
        else:
            entries = pieces(_shaped(given, V.value_shape, side), V)
        yield from (
            (index, _shaped(entry, field.value_shape, side))
            for index, (entry, field) in enumerate(zip(entries, V, strict=True))
            if not (entry is None or (isinstance(entry, Real) and side * entry >= OPEN))
        )
    except (TypeError, ValueError) as error:
        each = ", a list with an entry for each field" * (len(V) > 1)
        raise type(error)(
            f"{NAMES[side]} must be a Function or an expression of the shape {V.value_shape}"
            f"{each}, a number or None. {error}"
        ) from None


def _shaped(given: object, shape: tuple[int, ...], side: int) -> Expr:
    """A scalar holds for every component."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, list | tuple) and shape[:1] == (len(given),):
        return ufl.as_tensor([_shaped(each, shape[1:], side) for each in given])
    if not isinstance(given, Real | Expr | None):
        raise TypeError(f"It is {given!r}.")
    value = rebuilt(ufl.as_ufl(side * np.inf if given is None else given), _finite)
    if value.ufl_shape not in (shape, ()) or ufl.algorithms.extract_arguments(value):
        raise ValueError(f"It has the shape {value.ufl_shape}, or holds a test function.")
    return value if value.ufl_shape == shape else _shaped([value] * shape[0], shape, side)


def _finite(node: Expr, _: tuple) -> Expr | None:
    """A kernel cannot spell infinity, nor a huge integer."""
    if isinstance(node, ufl.classes.ScalarValue) and abs(float(node)) >= OPEN:
        return ufl.as_ufl(float(np.copysign(OPEN**2, float(node))))
    return None
