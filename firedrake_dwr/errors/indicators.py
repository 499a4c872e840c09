"""η_h + η_R, localised by a partition of unity and shared among the cells."""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.level import LevelProblem
from firedrake_dwr.algebra.nodal import NodalMap
from firedrake_dwr.algebra.vectors import Vector, absolute_sum, largest, load, norm
from firedrake_dwr.control.forecast import HIGH_ORDER
from firedrake_dwr.errors.parts import Parts
from firedrake_dwr.meshes.common.cells import cell_nodes
from firedrake_dwr.meshes.geometry.folds import first_place

# A term below this share of the rest hardly changes which cells are refined, so it is spread in
# proportion to them.
NEGLIGIBLE = 5e-3
# A vertex whose share is so many times its neighbours' looks singular.
_PEAK, _PEAK_AT_HIGH_ORDER = 3.0, 2.0
# A cell this small beside the coordinates has too few digits left to be split.
_TINY = 1e-10
# Above degree 1, the next degree gains little in a cell where contact ends. Such cells count so
# many times more, which leaves most of the error where the estimate does hold.
_AT_FREE_BOUNDARY = 16.0


class Indicators:
    """The signed shares of an estimate's `total` in the `vertices` of `mesh`, and in its cells.

    Some of it may lie `in_cells` already. What has no place is spread in proportion to the rest.
    Then each cell's size grows by what is `rough` in it.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        total: float,
        vertices: Vector,
        in_cells: Vector | float,
        rough: Vector | float,
    ) -> None:
        self.comm = comm = mesh.comm
        self.cell_space = fd.FunctionSpace(mesh, "DG", 0)
        self.vertex_space = fd.FunctionSpace(mesh, "CG", 1)
        self.corners = self.vertex_space.finat_element.space_dimension()
        #: Sums a cell's corners; its transpose sums the cells round a vertex.
        self.incidence = NodalMap(np.ones((1, self.corners)), self.vertex_space, self.cell_space)
        self.valence = self.incidence.transposed(np.ones(self.cell_space.node_set.size))
        self.scatter = norm(np.atleast_1d(in_cells), comm)
        self.vertices, self.cells = vertices, self.incidence(vertices / self.valence) + in_cells
        if size := absolute_sum(self.cells, comm):
            self.cells += (total - comm.allreduce(self.cells.sum())) / size * np.abs(self.cells)
        if np.ndim(rough) and absolute_sum(np.asarray(rough), comm) > NEGLIGIBLE * size:
            self.cells += np.copysign(rough, self.cells)
        #: The estimate, were nothing to cancel.
        self.activity = absolute_sum(self.cells, comm)

    def function(self) -> fd.Function:
        return load(fd.Function(self.cell_space, name="indicators"), self.cells)

    def peaks(self, order: int) -> Vector:
        """Which vertices stand far above their neighbours, as one in a singularity does."""
        shares = np.abs(self.vertices) / self.valence
        patch = self.incidence.transposed(self.incidence(shares)) / self.valence
        contrast = _PEAK if order < HIGH_ORDER else _PEAK_AT_HIGH_ORDER
        return shares > contrast * (patch - shares) / (self.corners - 1)

    @property
    def place(self) -> str | None:
        """Where the largest indicator lies."""
        return first_place(self._largest_cell, self.comm)

    @cached_property
    def are_at_resolution_limit(self) -> bool:
        """Whether the largest indicator lies in a cell too thin for floating point to split."""
        extent = largest(self.cell_space.mesh().coordinates.dat.data_ro, self.comm)
        nodes, dimension = self._largest_cell, self.cell_space.mesh().topological_dimension
        sizes = np.linalg.svd(nodes - nodes[:, :1], compute_uv=False)[:, dimension - 1]
        return bool(self.comm.allreduce(int((sizes < _TINY * extent).any())))

    @cached_property
    def _largest_cell(self) -> np.ndarray:
        """The nodes of its coordinates, as the one row of an array on the rank that has it."""
        sizes = np.abs(self.cells)[cell_nodes(self.cell_space)[:, 0]]
        (cells,) = np.nonzero(sizes == largest(sizes, self.comm))
        coordinates = self.cell_space.mesh().coordinates
        space, points = coordinates.function_space(), coordinates.dat.data_ro_with_halos
        return points.reshape(-1, space.block_size)[cell_nodes(space)[cells[:1]]]


@PETSc.Log.EventDecorator("DWRLocalise")
def localised(level: LevelProblem, parts: Parts, rough: Vector | float) -> Indicators:
    one, two, e, e_star = parts.embedded, parts.enriched, parts.e, parts.e_star
    vertices = one.sample().density(e, e_star)
    if largest(parts.e_boundary, level.comm) or level.fine.bounds:
        vertices += two.sample().density(parts.e_boundary, parts.e_star_boundary)
    in_cells: Vector | float = 0.0
    negligible = NEGLIGIBLE * absolute_sum(vertices, level.comm)
    if abs(parts.remainder) > negligible:
        # The same factors at both ends, or their change would weigh each goal's whole density.
        density = level.fine.forms.remainder_density
        for pair, sign in ((one, -1), (two, 1)):
            vertices += pair.sample(one.factors).of(density, e=e, e_star=e_star, sign=sign)
    if abs(parts.consistency) > negligible or level.problem.data.samplers:
        in_cells = one.sample().lagrangian() - parts.low.sample().lagrangian()
    total = parts.discretisation + parts.remainder - (two.unplaced - parts.low.unplaced)
    found, fine = Indicators(level.mesh, total, vertices, in_cells, rough), level.fine
    if fine.bounds and level.degree > 1:
        cut = fine.bounds.cut_cells(fine.inside - fine.free)
        rough = rough + _AT_FREE_BOUNDARY * cut * np.abs(found.cells)
        return Indicators(level.mesh, total, vertices, in_cells, rough)
    return found
