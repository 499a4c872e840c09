"""The sizes and the tables that ``fit.c`` is compiled with, for one pair of elements."""

from __future__ import annotations

import functools
import itertools

import numpy as np
from scipy.special import factorial

from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.tables import (
    interpolation,
    tabulate,
    vertex_shares,
    without_round_off,
)
from firedrake_dwr.symbolic.enrichment import Element
from firedrake_dwr.weights.recovery.elements import complete_degree, misfit_norm

# A patch's gain is the variance of its fit's higher coefficients, for data of unit variance, times
# the number of data. It is about 1 inside a regular mesh. Above the first limit a patch is
# widened. That limit is no round number, lest a regular patch sit on it and round-off decide.
# A minus sign marks a patch that its neighbours' fits stand in for.
WELL_POSED = 31.4
SINGULAR = 1e9


def exponents(dimension: int, degree: int, total: bool = True) -> np.ndarray:
    """The multi-indices α up to a `total` degree, or up to that degree each, ordered by |α|."""
    box = sorted(itertools.product(range(degree + 1), repeat=dimension), key=sum)
    return np.array([alpha for alpha in box if sum(alpha) <= degree or not total])


@functools.cache
def fit_tables(
    element: Element, enriched: Element, coordinates: Element, moved: Element | None
) -> tuple[str, int]:
    """Their C code, and the number of coefficients in a fit of the `enriched` total degree.

    `moved` is the coordinates' element of the enriched space, if that has its own geometry.
    """
    basis, degree = basis_of(element), int(np.max(enriched.degree()))
    cell, components = basis.cell, basis.value_size
    alphas, steps = exponents(cell.dimension, degree), np.eye(cell.dimension, dtype=int)
    degrees, axes = alphas.sum(axis=1), alphas.argmax(axis=1)

    def places(wanted: np.ndarray) -> np.ndarray:
        return (wanted[..., None, :] == alphas).all(axis=-1).argmax(axis=-1)

    # The weights α! / |α|! of Bombieri's norm Σ w c², which a rotation leaves alone.
    norm = factorial(alphas).prod(axis=1) / factorial(degrees)
    excess = np.repeat(degrees, components) - complete_degree(element)
    higher = np.repeat(norm, components) * (excess > 0)
    points, weights = basis.interpolation
    R = misfit_norm(element)
    code = _declared(
        GDIM=coordinates.reference_value_size,
        TDIM=cell.dimension,
        CORNERS=len(cell.corners),
        SHAPES=basis_of(coordinates).size,
        DEGREE=degree,
        TERMS=len(alphas),
        COMPONENTS=components,
        UNKNOWNS=len(higher),
        VALUES=len(points) * components,
        COVARIANT=int(basis.mapping == "covariant piola"),
        MOVED=int(moved is not None),
        # ξ^α = ξ[AXIS[α]] ξ^LOWER[α], and ξ[i] ξ^α = ξ^HIGHER[α, i].
        AXIS=axes,
        LOWER=places(alphas - steps[axes]),
        HIGHER=places(alphas[:, None] + steps),
        UP_TO_DEGREE_OF=np.searchsorted(degrees, degrees, side="right"),
        WELL_POSED=WELL_POSED,
        SINGULAR=SINGULAR,
        GAIN_WEIGHT=higher / np.count_nonzero(higher),
        # Of the polynomials that fit equally well, prefer a small one of low degree.
        PENALTY=higher * 1e-6 * 100.0 ** np.clip(excess - 1, 0, 2),
        WEIGH_VALUES=None if weights is None else R @ weights,
        WEIGH_DOFS=None if weights is None else weights.T @ R.T @ R,
        SHARE=vertex_shares(enriched),
        EMBED=interpolation(element, enriched),
        RESTRICT=interpolation(enriched, element),
    )
    for name, geometry, (at, to_nodes) in (
        ("corner", coordinates, (cell.corners, None)),
        ("given", coordinates, basis.interpolation),
        ("enriched", coordinates, basis_of(enriched).interpolation),
        ("moved", moved or coordinates, basis_of(enriched).interpolation),
    ):
        code += _declared(
            f"{name}_",
            POINTS=len(at),
            NODES=len(at if to_nodes is None else to_nodes),
            SHAPES=basis_of(geometry).size,
            NODAL=int(to_nodes is None),
            SHAPE=tabulate(geometry, at).ravel(),
            SLOPE=without_round_off(basis_of(geometry).gradients(at)).ravel(),
            WEIGHT=0 if to_nodes is None else without_round_off(to_nodes).ravel(),
        )
    return code, len(higher)


def _declared(prefix: str = "", **values: float | np.ndarray | None) -> str:
    """Declare numbers and arrays in C. None stands for a matrix that is never read."""
    code = ""
    for name, value in values.items():
        value = np.zeros((1, 1)) if value is None else value
        if isinstance(value, np.ndarray):
            kind = "double" if value.dtype.kind == "f" else "int"
            shape = "".join(f"[{extent}]" for extent in value.shape)
            entries = str(value.tolist()).replace("[", "{").replace("]", "}")
            code += f"static const {kind} {prefix}{name}{shape} = {entries};\n"
        else:
            code += f"#define {prefix}{name} {value}\n"
    return code
