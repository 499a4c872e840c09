"""Expressions in a mixed space, taken apart into its fields and put together again."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.symbolic.enrichment import Space, is_mixed
from firedrake_dwr.symbolic.terms import Expr


def joined_space(fields: Sequence[Space], mesh: fd.MeshGeometry) -> Space:
    """The unrestricted space of these `fields`. One field is no mixed space."""
    spaces = [fd.FunctionSpace(mesh, field.ufl_element(), name=field.name) for field in fields]
    return fd.MixedFunctionSpace(spaces) if spaces[1:] else spaces[0]


def pieces(whole: Expr, V: Space) -> list[Expr]:
    """Each field's piece of any expression in the shape of `V`."""
    if not is_mixed(V):
        return [whole]
    entries = (whole[i] for i in range(whole.ufl_shape[0]))

    def filled(shape: tuple[int, ...]) -> Expr:
        return (
            ufl.as_tensor([filled(shape[1:]) for _ in range(shape[0])]) if shape else next(entries)
        )

    return [filled(field.value_shape) for field in V]


def put_together(fields: Sequence[Expr], like: fd.Function) -> Expr:
    """The expression in the shape of `like` that has these pieces."""
    if not is_mixed(like.function_space()):
        return fields[0]
    return ufl.as_vector([f[i] if i else f for f in fields for i in np.ndindex(f.ufl_shape)])
