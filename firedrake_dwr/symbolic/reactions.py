"""Fluxes and forces, taken from the residual."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.symbolic.checks import check_boundary_labels, check_terms
from firedrake_dwr.symbolic.enrichment import is_mixed, is_real
from firedrake_dwr.symbolic.goals import Goal
from firedrake_dwr.symbolic.terms import Expr, Terms

Labels = tuple[int | str, ...]
_SIDES = ("on_boundary", "top", "bottom")
OF_BOUNDS = ("bounds",)


@dataclass(frozen=True, eq=False, kw_only=True)
class Lift(Terms):
    """The atom F(u; φ), which has no terms of its own: φ is a vector on each mesh."""

    labels: Labels
    direction: Expr
    field: int

    def checked(
        self, u: fd.Function, fixed: Sequence[tuple[tuple[int, ...], Labels]], meaning: Callable
    ) -> Lift:
        """This, for a problem whose subspaces and labels with Dirichlet conditions are `fixed`."""
        W = u.function_space()
        if self.field >= len(W) or is_real(V := W[self.field]):
            raise ValueError(
                f"Reaction's field must be the index of a part with boundary values, but it is "
                f"{self.field}, of {len(W)} parts."
            )
        direction = meaning(self.direction)
        if direction.ufl_shape != V.value_shape:
            raise ValueError(
                f"Reaction's direction must have the field's shape {V.value_shape}, not "
                f"{direction.ufl_shape}. For a force, say which component: direction=(1, 0)."
            )
        terms, mesh = Terms.of(direction), V.mesh().unique()
        check_terms(terms, mesh, "Reaction's direction")
        if terms.holds(u) or any(isinstance(n, ufl.FacetNormal) for n in terms.nodes()):
            raise ValueError(
                "Reaction's direction is needed at the nodes, so it cannot hold the solution or "
                "FacetNormal. Write it in terms of the coordinates."
            )
        if self.labels == OF_BOUNDS:
            return replace(self, direction=direction)
        check_boundary_labels(fd.DirichletBC(V, 0, self.labels))
        own = (labels for at, labels in fixed if not is_mixed(W) or at[:1] == (self.field,))
        held = expanded(sum(own, ()), mesh)
        if not held or (missing := expanded(self.labels, mesh) - held):
            raise ValueError(
                "Reaction needs a DirichletBC, and the field has none on "
                f"{sorted(missing, key=str) if held else list(self.labels)}. Where the condition "
                "is natural or weak, integrate its terms over ds."
            )
        return replace(self, direction=direction)


def expanded(labels: Labels, mesh: fd.MeshGeometry) -> set[int | str]:
    """`labels`, with those that "on_boundary" stands for. Collective."""
    if "on_boundary" not in labels:
        return set(labels)
    markers = [int(each) for each in mesh.exterior_facets.unique_markers]
    kind = "exterior_facet_vert" if mesh.extruded else "exterior_facet"
    return {*labels, *(m for m in markers if mesh.comm.allreduce(mesh.measure_set(kind, m).size))}


class Reaction(Goal):
    """The flux or the force on a Dirichlet boundary, at the rate of an integral over cells.

    It is the residual, tested with a function that is `direction` on that boundary and zero on
    other Dirichlet boundaries. For −Δu = f that is ∫ ∂u/∂n ds.

    Parameters
    ----------
    id
        The boundary's label, or several, as ``DirichletBC`` takes them. ``"bounds"`` gives the
        force that the bounds of ``solve`` exert.
    direction
        Numbers or an expression, in the shape of the field. By default 1, for a scalar.
    field
        The part of a mixed space.
    """

    def __init__(
        self,
        id: int | str | Sequence[int | str],
        direction: Expr | float | Sequence[Expr | float] | None = None,
        *,
        field: int = 0,
    ) -> None:
        labels = list(id) if isinstance(id, list | tuple | range | np.ndarray) else [id]
        are_known = labels and all(isinstance(k, Integral) or k in _SIDES for k in labels)
        if not (are_known or tuple(labels) == OF_BOUNDS):
            raise TypeError(
                f"Reaction's id must be boundary labels or in {_SIDES}, or 'bounds', not {id!r}."
            )
        if not isinstance(field, Integral) or field < 0:
            raise TypeError(f"Reaction's field must be the index of a part, not {field!r}.")
        given = direction.tolist() if isinstance(direction, np.ndarray) else direction
        try:
            as_expression = ufl.as_tensor if isinstance(given, list | tuple) else ufl.as_ufl
            expression = as_expression(1.0 if given is None else given)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"Reaction's direction must be numbers or a UFL expression, not {direction!r}."
            ) from error
        plain = tuple(k if isinstance(k, str) else int(k) for k in labels)  # type: ignore[arg-type]
        self._tree = Lift(labels=plain, direction=expression, field=int(field))
