"""Single equations of a system, picked out by the components of its test function."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_dwr.symbolic.terms import Expr, Terms
from firedrake_dwr.symbolic.transient.derivatives import substituted
from firedrake_dwr.symbolic.transient.fields import Field


def components(fields: Sequence[Field]) -> set[tuple[Field, tuple[int, ...]]]:
    return {(field, at) for field in fields for at in np.ndindex(field.test.ufl_shape)}


def tested_by(field: Field, terms: Terms, fields: Sequence[Field]) -> Terms:
    return only_rows(terms, components([field]), components(fields))


def only_rows(terms: Terms, rows: set[tuple], everything: set[tuple]) -> Terms:
    """`terms` with the test functions of these `rows` alone."""
    mapping = {}
    for field, _ in everything - rows:

        def masked(at: tuple[int, ...], field: Field = field) -> Expr:
            if len(at) < len(shape := field.test.ufl_shape):
                return ufl.as_tensor([masked((*at, i)) for i in range(shape[len(at)])])
            return (field.test[at] if at else field.test) * int((field, at) in rows)

        mapping[field.test] = masked(())
    return terms.map(lambda term, _: expand_derivatives(substituted(term, mapping)))
