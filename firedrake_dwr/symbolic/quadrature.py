"""Quadrature degrees for the enriched space.

Every enriched form is derived from integrals whose degree is fixed here. All of them then use
the same points, and the error identity and its localisation hold to round-off.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree

from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.symbolic.terms import Terms


def highest_degree(V: Space) -> int:
    return max(int(np.max(field.ufl_element().degree())) for field in V)


def with_fixed_quadrature(
    form: ufl.Form, V: Space, enriched: Space, geometry_degree: int, parameters: Parameters
) -> ufl.Form:
    """Fix the degree of each integral of `form`, which has moved from `V` to `enriched`."""
    degree = highest_degree(enriched)
    added = degree - highest_degree(V)
    mesh = V.mesh().unique()
    # The Jacobian's determinant, of a curved simplex or of a bilinear cell.
    bent = mesh.topological_dimension * (geometry_degree - 1)
    skew = 0 if mesh.ufl_cell().is_simplex else mesh.topological_dimension - 1

    def on_cells(guess: int) -> int:
        # A curved cell's term of degree k is of the order hᵏ, so the highest products do not count.
        return min(guess + bent, max(guess, 2 * degree + geometry_degree - 1)) + skew

    def needed(integral: ufl.Integral) -> int:
        guess = int(np.max(estimate_total_polynomial_degree(integral.integrand())))
        settings = {**fd.parameters["form_compiler"], **parameters, **integral.metadata()}
        chosen = settings.get("quadrature_degree", "auto")
        if chosen in ("auto", None):
            # UFL's guess is exact for polynomials but explodes on other functions.
            # Four times the degree still integrates a cubic term exactly.
            return on_cells(min(guess, 4 * max(degree, 1)))
        chosen = int(np.max(chosen))
        return max(chosen, min(on_cells(guess), max(2 * degree, chosen + 2 * added)))

    # As in UFL, integrals over the same region share the finest of their rules.
    degrees: dict[tuple, int] = defaultdict(int)
    for integral in form.integrals():
        degrees[_region(integral)] = max(degrees[_region(integral)], needed(integral))
    # A rule of the user's own, such as mass lumping, was made for V.
    rule = {"quadrature_rule": "default"}
    return ufl.Form(
        [
            integral.reconstruct(
                metadata={
                    **integral.metadata(),
                    **rule,
                    "quadrature_degree": degrees[_region(integral)],
                }
            )
            for integral in form.integrals()
        ]
    )


def with_degrees(terms: Terms, change: Callable[[int], int]) -> Terms:
    """`terms`, whose degrees have been fixed, with each of those changed."""
    integrals = []
    for integral in terms.form.integrals():
        degree = change(integral.metadata()["quadrature_degree"])
        integrals.append(
            integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})
        )
    return Terms(ufl.Form(integrals), terms.points)


def _region(integral: ufl.Integral) -> tuple:
    return integral.integral_type(), integral.subdomain_id()
