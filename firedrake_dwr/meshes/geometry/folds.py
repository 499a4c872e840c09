"""Cells that are turned inside out, over which Firedrake integrates with the wrong sign."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_dwr.meshes.common.basis import Basis, basis_of
from firedrake_dwr.meshes.common.cells import cell_points, cell_values, corner_coordinates


def fold_in(mesh: fd.MeshGeometry) -> str | None:
    """A place where a cell folds over itself or over its neighbour, if there is one. Collective."""
    basis, corners = basis_of(mesh.ufl_coordinate_element()), corner_coordinates(mesh)
    is_straight = basis.cell.is_simplex and basis.is_multilinear
    nodes = corners if is_straight else cell_values(mesh.coordinates)
    centre = basis.cell.corners.mean(axis=0, keepdims=True)
    middle = basis.gradients(centre).transpose(0, 2, 1) @ nodes
    folded = np.zeros(len(nodes), dtype=bool) if is_straight else turned(basis, nodes, middle)
    if basis.cell.is_simplex and mesh.geometric_dimension == basis.cell.dimension > 1:
        # Cells number a shared facet's vertices alike, so this sign is their side of it.
        facets = cell_points(mesh, basis.cell.dimension - 1)
        sides = np.sign(np.linalg.det(middle))[:, None] * (-1) ** np.arange(facets.shape[1])
        folded |= (np.abs(np.bincount(facets.ravel(), sides.ravel()))[facets] > 1).any(axis=1)
    return first_place(corners[folded], mesh.comm)


def turned(basis: Basis, nodes: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Which of the cells with these `nodes` are anywhere oriented against their `tangents`."""
    centre = basis.cell.corners.mean(axis=0, keepdims=True)
    points = np.concatenate([centre, 0.8 * basis.cell.corners + 0.2 * centre])
    result = np.zeros(len(nodes), dtype=bool)
    for gradients in basis.gradients(
        centre if basis.cell.is_simplex and basis.is_multilinear else points
    ):
        result |= np.linalg.det(tangents @ nodes.transpose(0, 2, 1) @ gradients) <= 0
    return result


def first_place(corners: np.ndarray, comm: MPI.Comm) -> str | None:
    """The centre of one of the cells with these `corners`, the same on all ranks."""
    places = [each[0] for each in comm.allgather(corners[:1].mean(axis=1).real.tolist()) if each]
    return f"({', '.join(f'{x:.6g}' for x in min(places))})" if places else None
