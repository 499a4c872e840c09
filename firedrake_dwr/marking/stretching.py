"""Which edges to cut, and where, so that cells stretch along layers and singular edges."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.vectors import Vector
from firedrake_dwr.control.forecast import HIGH_ORDER
from firedrake_dwr.errors.directions import Directions
from firedrake_dwr.meshes.adapted import Plan
from firedrake_dwr.meshes.common.cells import cell_nodes
from firedrake_dwr.symbolic.problem import LENGTHS

# Cells that miss the first share of the solution do not resolve it, and at the second barely do.
_UNRESOLVED, _BARELY_RESOLVED = 0.15, 0.04
# The least `Directions.stretch` that pays. At a corner it stays below the first.
_TO_START, _TO_GO_ON = 2.0, 1.5
# Beside a wall, a solution without a layer may reach nearly so much.
_OF_PLAIN_WALLS = 5.0
# A marked cell has those edges cut whose |D e|² is at least this share of its largest.
_LONG = 0.49
# An edge is steep if one end holds so many times the other's error.
_STEEP = 4.0
# Cells shrink by this factor towards a wall, at a high degree or until they resolve the layer.
_GRADING = 0.25


def obstacle_to_stretching(level: LevelProblem) -> str | None:
    """Why cells must keep their shapes, if they must."""
    mesh = level.mesh
    if mesh.extruded or mesh.ufl_cell().cellname not in ("triangle", "tetrahedron"):
        return "That takes a mesh of triangles or tetrahedra."
    for size in level.problem.cell_sizes():
        if not isinstance(size, (*LENGTHS, ufl.Jacobian, ufl.JacobianInverse)):
            name = "mesh.cell_sizes" if isinstance(size, fd.Function) else type(size).__name__
            return (
                f"The form has {name}, which may stand for a length, and a stretched cell has two. "
                "Write a penalty or a stabilisation with CellDiameter instead."
            )
    return None


def shows_layer(directions: Directions, is_stretched: bool) -> bool:
    """Whether stretching pays. Elsewhere bisection does better, with its well-shaped cells."""
    # No mesh resolves the adjoint of a point or a flux, so that is no reason to start.
    unresolved = max(directions.unresolved.values()) if is_stretched else directions.unresolved["u"]
    # A layer that is far thinner than its cells shows no direction yet.
    if unresolved > _UNRESOLVED and (is_stretched or directions.at_boundary > 0.5):
        return True
    is_plain = directions.entities.cell.dimension == 2 and unresolved < _BARELY_RESOLVED
    least = _TO_GO_ON if is_stretched else _OF_PLAIN_WALLS if is_plain else _TO_START
    return directions.spread < 0.5 and directions.stretch > least


def stretched(level: LevelProblem, directions: Directions, marked: Vector) -> Plan:
    """Cut the long edges of the `marked` cells, which are in the order of DG0."""
    entities, rows = directions.entities, cell_nodes(fd.FunctionSpace(level.mesh, "DG", 0))
    edges = entities.of_cells(1)
    is_long = marked[rows] & (directions.squares >= _LONG)
    cuts = 0.5 * (entities.total(edges, is_long)[edges] > 0)
    if level.order >= HIGH_ORDER or directions.unresolved["u"] > _UNRESOLVED:
        cuts = _graded(cuts, directions)
    return level.adapted.plan_cuts(cuts)


def _graded(cuts: np.ndarray, directions: Directions) -> np.ndarray:
    """Where a cut edge is steep towards the boundary, cut all edges of that vertex close to it.

    Those that join two such vertices run along the layer, and are spared unless they are steep.
    """
    entities, ends = directions.entities, directions.entities.cell.edges
    # The last axis is an edge's two ends.
    vertices, own = entities.of_cells(0)[:, ends], directions.shares[:, ends]
    other = own[..., ::-1]
    is_steep = (cuts > 0)[..., None] & directions.on_boundary[:, ends] & (own > _STEEP * other)
    is_graded = entities.total(vertices, is_steep)[vertices] > 0
    # The margin keeps round-off from choosing between ends that are alike.
    is_near = is_steep | (is_graded & ~is_graded[..., ::-1] & (own > 1.01 * other))
    return np.select([is_near[..., 0], is_near[..., 1]], [_GRADING, 1 - _GRADING], cuts)
