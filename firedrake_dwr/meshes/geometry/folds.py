"""Cells that are turned inside out, over which Firedrake integrates with the wrong sign."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_dwr.diagnostics import as_point
from firedrake_dwr.meshes.common.basis import Basis, basis_of
from firedrake_dwr.meshes.common.cells import cell_points, cell_values, corner_coordinates


def fold_in(mesh: fd.MeshGeometry) -> str | None:
    """A place where a cell folds over itself or over its neighbour, if there is one. Collective."""
    basis, corners = basis_of(mesh.ufl_coordinate_element()), corner_coordinates(mesh)
    is_straight = basis.cell.is_simplex and basis.is_multilinear
    nodes = corners if is_straight else cell_values(mesh.coordinates)
    middle = basis.gradients(basis.cell.centres[-1:]).transpose(0, 2, 1) @ nodes
    folded = np.zeros(len(nodes), dtype=bool) if is_straight else turned(basis, nodes, middle)
    if basis.cell.is_simplex and mesh.geometric_dimension == basis.cell.dimension > 1:
        # Cells number a shared facet's vertices alike, so this sign is their side of it.
        facets = cell_points(mesh, basis.cell.dimension - 1)
        sides = np.sign(np.linalg.det(middle))[:, None] * (-1) ** np.arange(facets.shape[1])
        folded |= (np.abs(np.bincount(facets.ravel(), sides.ravel()))[facets] > 1).any(axis=1)
    return first_place(corners[folded], mesh.comm)


def turned(basis: Basis, nodes: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Which of the cells with these `nodes` are anywhere oriented against their `tangents`."""
    points, result = basis.cell.centres[-1:], np.zeros(len(nodes), dtype=bool)
    if not (basis.cell.is_simplex and basis.is_multilinear):
        points = np.concatenate([points, 0.8 * basis.cell.corners + 0.2 * points])
    for gradients in basis.gradients(points):
        result |= np.linalg.det(tangents @ nodes.transpose(0, 2, 1) @ gradients) <= 0
    return result


def first_place(corners: np.ndarray, comm: MPI.Comm) -> str | None:
    """The centre of one of the cells with these `corners`, the same on all ranks."""
    places = [each[0] for each in comm.allgather(corners[:1].mean(axis=1).real.tolist()) if each]
    return as_point(min(places)) if places else None
