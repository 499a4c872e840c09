"""Dirichlet conditions that choose their own nodes, carried to any mesh and degree."""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.basis import basis_of, without_copies
from firedrake_dwr.meshes.common.cells import cell_nodes, cell_values
from firedrake_dwr.symbolic.enrichment import Space


def pinning(bc: fd.DirichletBC, adapted: AdaptedMesh) -> type[fd.DirichletBC]:
    """A kind of condition that fixes what `bc` does, in any space on `adapted`. Collective.

    One node is a point. Several stand for the vertices, edges, faces and cells that they fill.
    """
    V, nodes = _scalar_space(bc.function_space()), np.asarray(bc.nodes, dtype=int).ravel()
    if basis_of(V.ufl_element()).interpolation[1] is not None:
        raise ValueError(
            f"The {type(bc).__name__} chooses its own nodes, but those of its element are "
            "not point values. Use a plain DirichletBC on a labelled boundary."
        )
    comm, owned = V.comm, np.unique(nodes[nodes < V.node_set.size])
    points = comm.allgather(_node_positions(V)[owned[:2]])
    is_point = sum(map(len, points)) == 1
    # It vanishes on what the nodes fill, and by no accident anywhere else.
    distance = fd.Function(V)
    distance.dat.data[:] = np.random.default_rng(comm.rank).uniform(1, 2, V.node_set.size)
    distance.dat.data[owned] = 0
    is_inside = comm.allreduce(len(np.setdiff1d(owned, V.boundary_nodes("on_boundary"))))

    class Pinned(fd.DirichletBC):
        @cached_property
        def nodes(self) -> np.ndarray:
            W = _scalar_space(self.function_space())
            if is_point:
                return _nearest_node(W, np.concatenate(points)[0])
            if W.mesh().topology is adapted.mesh.topology:
                here = adapted.from_first_mesh(distance, like=fd.Function(W))
            else:
                # A coarse level of multigrid.
                here = fd.Function(W).interpolate(
                    distance, allow_missing_dofs=True, default_missing_val=1
                )
            found = np.flatnonzero(np.abs(here.dat.data_ro_with_halos) < 1e-13)
            # Nodes on two sides of a corner do not mean the edge that cuts it off.
            found = found if is_inside else np.intersect1d(found, W.boundary_nodes("on_boundary"))
            return found.astype(PETSc.IntType)

    if not is_point and V.ufl_element() in ufl.H1:
        _check_entities_are_whole(distance, type(bc).__name__)
    return Pinned


def fills_no_facet(bc: fd.DirichletBC) -> bool:
    """Whether it holds a continuous field on points of a plane, or on lines of a solid, alone."""
    V = _scalar_space(bc.function_space())
    fixed = fd.Function(V)
    fixed.dat.data_with_halos[bc.nodes] = 1
    are_fixed, dimension = cell_values(fixed)[..., 0] > 0, V.mesh().topological_dimension
    closures = V.finat_element.entity_closure_dofs().items()
    facets = [
        nodes for k, each in closures if np.sum(k) == dimension - 1 for nodes in each.values()
    ]
    fills = any(are_fixed[:, nodes].all(axis=1).any() for nodes in facets)
    return V.ufl_element() in ufl.H1 and not V.comm.allreduce(int(fills))


def _scalar_space(V: Space) -> Space:
    return fd.FunctionSpace(V.mesh(), without_copies(V.ufl_element()))


def _node_positions(V: Space) -> np.ndarray:
    """The owned nodes' coordinates."""
    mesh = V.mesh()
    table = basis_of(mesh.ufl_coordinate_element()).at(basis_of(V.ufl_element()).interpolation[0])
    positions = np.full((V.node_set.total_size, mesh.geometric_dimension), np.inf)
    positions[cell_nodes(V)] = table[..., 0] @ cell_values(mesh.coordinates)
    return positions[: V.node_set.size]


def _nearest_node(V: Space, point: np.ndarray) -> np.ndarray:
    distances = np.append(np.linalg.norm(_node_positions(V) - point, axis=1), np.inf)
    chosen = fd.Function(V)
    is_here = np.argmin(V.comm.allgather(distances.min())) == V.comm.rank
    chosen.dat.data[[distances.argmin()] if is_here else []] = 1
    return np.flatnonzero(chosen.dat.data_ro_with_halos).astype(PETSc.IntType)


def _check_entities_are_whole(distance: fd.Function, name: str) -> None:
    element = distance.function_space().finat_element
    is_pinned, is_partial = cell_values(distance)[..., 0] == 0, False
    for dimension, entities in element.entity_dofs().items():
        for entity, own in entities.items():
            closure = element.entity_closure_dofs()[dimension][entity]
            is_partial |= bool(
                (is_pinned[:, own].any(axis=1) > is_pinned[:, closure].all(axis=1)).any()
            )
    if distance.comm.allreduce(int(is_partial)):
        raise ValueError(
            f"The {name} fixes some nodes of an edge or a cell but not all, which means nothing "
            "at another degree. Fix vertices or whole edges, or give each point its own condition."
        )
