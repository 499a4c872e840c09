"""A mesh that knows how it descends from the user's, and plans for its refinement."""

from __future__ import annotations

import copy
import functools
import weakref

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_dwr._backend.meshes import owned_cells
from firedrake_dwr.meshes.building.hierarchy import extend_hierarchy
from firedrake_dwr.meshes.building.refinement import MOST_HALVINGS, SLACK, Refinement, count_dofs
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import Cells, Descent, cell_nodes, cell_values
from firedrake_dwr.meshes.common.exchange import anywhere, pin_communicator
from firedrake_dwr.meshes.geometry.boundaries import Snap
from firedrake_dwr.meshes.geometry.placement import Geometry
from firedrake_dwr.meshes.quadrilaterals.extruded import ExtrudedRefinement
from firedrake_dwr.meshes.quadrilaterals.local import QuadrilateralRefiner
from firedrake_dwr.meshes.quadrilaterals.roots import Roots
from firedrake_dwr.meshes.quadrilaterals.uniform import halved
from firedrake_dwr.meshes.simplices import family
from firedrake_dwr.meshes.simplices.bisection import Bisector
from firedrake_dwr.meshes.simplices.edges import against_folds, cut_edges
from firedrake_dwr.meshes.simplices.shapes import dual_sides, flat_corners
from firedrake_dwr.meshes.transfer.functions import check_transferable, pulled_back, transfer
from firedrake_dwr.symbolic.quadrature import highest_degree

__all__ = ["AdaptedMesh", "Plan", "check_transferable"]

# A locally refined mesh has at least so many entities of each dimension for each of its cells.
_FEWEST_ENTITIES = {
    "interval": (1, 1),
    "triangle": (0.5, 1.5, 1),
    "quadrilateral": (1, 2, 1),
    "tetrahedron": (0.1, 1, 2, 1),
}


class AdaptedMesh:
    """A mesh, and how it descends from the user's. Every method is collective.

    Parameters
    ----------
    mesh
        The user's mesh, which is never changed.
    snap
        Which curved boundaries to follow, as `AdaptiveSolver` takes it.
    hierarchy
        Whether to keep every mesh for geometric multigrid, and so never to rebalance.
    degree
        That of the elements, with which refined meshes follow a CAD file.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        *,
        snap: Snap | None = None,
        hierarchy: bool = False,
        degree: int = 1,
    ) -> None:
        if mesh.variable_layers:
            raise ValueError("Extruded meshes with variable layers are not supported.")
        pin_communicator(mesh.comm)
        self.mesh = self._first = mesh
        self.geometry = Geometry(mesh, snap, degree)
        self._keeps_hierarchy = hierarchy
        self._parent: tuple[weakref.ref, Descent] | None = None
        is_bisected = not mesh.extruded and mesh.ufl_cell().is_simplex
        #: The smallest refinement of a cell, in halvings of its diameter.
        self.step = 1 / mesh.topological_dimension if is_bisected else 1.0
        #: Whether some cells can be refined without the others. If not, all are halved once.
        self.is_local = is_bisected or mesh.ufl_cell().cellname == "quadrilateral"
        #: Whether `resized`, `common` and `descent` apply.
        self.can_coarsen = is_bisected and not hierarchy
        #: Whether single edges were cut on the way here. Then only `resized` of those applies.
        self.is_stretched = False

    @functools.cached_property
    def _cells(self) -> Cells:
        return Cells(Descent.identity(self.mesh))

    @functools.cached_property
    def _roots(self) -> Roots:
        """Found once: a refined mesh is a copy of its parent, and so inherits them."""
        return Roots(self._first)

    @functools.cached_property
    def _refiner(self) -> Bisector | QuadrilateralRefiner:
        if self.mesh.ufl_cell().is_simplex:
            return Bisector(self.mesh, self._cells)
        return QuadrilateralRefiner(self.mesh, self._cells, self._roots)

    @functools.cached_property
    def _gaps(self) -> np.ndarray:
        """How far each cell is from the true domain, in its own reference coordinates."""
        gaps = self.geometry.gaps(self.mesh, self._cells.ancestry)
        return np.abs(gaps @ dual_sides(flat_corners(self.mesh))).max(axis=(1, 2))

    @PETSc.Log.EventDecorator("DWRPlan")
    def plan(self, marker: fd.Function, vertex_marker: fd.Function | None = None) -> Plan:
        """Work out a refinement without building it.

        Parameters
        ----------
        marker
            DG0: how often to halve each cell's diameter, rounded up to a multiple of `step`.
        vertex_marker
            CG1: how often to halve the diameter of the new cells that touch each vertex.
        """
        halvings = self._read(marker, "marker", degree=0)[:, 0]
        if vertex_marker is None:
            corner_halvings = np.zeros(self._cells.ancestry.corners.shape[:2])
        else:
            corner_halvings = self._read(vertex_marker, "vertex_marker", degree=1)
        if self.is_local:
            return Plan(self, self._refiner.refine(halvings, corner_halvings))
        uniformly = ExtrudedRefinement if self.mesh.extruded else halved
        return Plan(self, uniformly(self.mesh, self._cells))

    @PETSc.Log.EventDecorator("DWRPlan")
    def plan_cuts(self, cuts: np.ndarray) -> Plan:
        """Work out a refinement by `cut_edges`."""
        mesh, ancestry = self.mesh, self._cells.ancestry
        if self.geometry.is_curved:
            cuts = against_folds(mesh, cuts, self._gaps)
        return Plan(self, cut_edges(mesh, ancestry, cuts), stretches=True)

    @PETSc.Log.EventDecorator("DWRPlan")
    def resized(self, other: AdaptedMesh, marker: fd.Function) -> Plan:
        """From this first mesh, plan an `other` afresh. A negative `marker` coarsens it."""
        return self._as_fine_as([(other, other._read(marker, "marker", degree=0)[:, 0])])

    def apart(self) -> AdaptedMesh:
        """This mesh, for refinements that join no hierarchy."""
        twin = copy.copy(self)
        twin._keeps_hierarchy = False
        return twin

    def depths(self) -> np.ndarray:
        """How often `resized` could undo a halving of each cell, in the order of DG0."""
        nodes = cell_nodes(fd.FunctionSpace(self.mesh, "DG", 0))[:, 0]
        bisections = family.depths(self._cells.ancestry) if self.can_coarsen else 0 * nodes
        return bisections[np.argsort(nodes)] / self.mesh.topological_dimension

    def common(self, *others: AdaptedMesh) -> Plan:
        """From this first mesh, plan the coarsest one that lies in all `others`."""
        return self._as_fine_as([(each, np.zeros(owned_cells(each.mesh))) for each in others])

    def descent(self, fine: AdaptedMesh, coarse: AdaptedMesh) -> Descent:
        """How one refinement of this first mesh lies in another."""
        assert isinstance(self._refiner, Bisector)
        ancestries = fine._cells.ancestry, coarse._cells.ancestry
        return family.descent_between(self._refiner, *ancestries, self.mesh.comm)

    def fewest_dofs(self, marker: fd.Function, element: finat.ufl.FiniteElementBase) -> float:
        """A lower bound on the dimension of the element's space after that refinement."""
        mesh = self.mesh
        halvings = self._read(marker, "marker", degree=0).clip(0, MOST_HALVINGS) - SLACK
        cells = mesh.comm.allreduce(np.exp2(mesh.topological_dimension * halvings).sum())
        per_cell = _FEWEST_ENTITIES[mesh.ufl_cell().cellname]
        return count_dofs(element, [(k, int(n * cells)) for k, n in enumerate(per_cell)])

    def from_first_mesh(
        self, f: fd.Function, exact: bool = False, like: fd.Function | None = None
    ) -> fd.Function:
        """A new Function on this mesh, with the values of one on the user's mesh.

        With `exact`, it has a larger element where the same one would not hold it. With `like`,
        it has that function's element.
        """
        _check_on(f, self._first.topology, "f", "the first mesh")
        if self._parent is None and like is None:
            space = f.function_space()
            if len(space) == 1 and space.component is not None:
                space = fd.FunctionSpace(self.mesh, f.ufl_element())
            space = space.reconstruct(mesh=self.mesh)
            result = fd.Function(space, name=f.name())
            for source, target in zip(f.subfunctions, result.subfunctions, strict=True):
                target.dat.data[...] = source.dat.data_ro
            return result
        return transfer(f, self.mesh, self._cells.ancestry, exact, like)

    def to_first_mesh(self, load: fd.Cofunction, V: fd.FunctionSpace) -> fd.Cofunction:
        """The transpose of `from_first_mesh`, for functions of `V`."""
        return pulled_back(load, self._cells.ancestry, V)

    def from_parent(self, f: fd.Function, like: fd.Function | None = None) -> fd.Function:
        """A Function of the mesh that this one was refined from, interpolated on this one."""
        if self._parent is None:
            raise ValueError("The first mesh was not refined from another.")
        topology, descent = self._parent
        _check_on(f, topology(), "f", "the previous mesh")
        return transfer(f, self.mesh, descent, like=like)

    def interpolated(self, f: fd.Function, like: fd.Function) -> fd.Function:
        """A Function of this topology, on this mesh and in the element of `like`."""
        return transfer(f, self.mesh, Descent.identity(self.mesh), like=like)

    def for_degree(self, degree: int) -> AdaptedMesh:
        """This mesh. If it follows curves, it and its refinements do so with that degree."""
        if (
            not self.geometry.is_curved
            or highest_degree(self.mesh.coordinates.function_space()) >= degree
        ):
            return self
        # The twin must split its cells as this mesh would.
        _ = self.is_local and self._refiner
        twin = copy.copy(self)
        vars(twin).pop("_gaps", None)
        twin.mesh = self.curved(degree)
        return twin

    def curved(self, degree: int) -> fd.MeshGeometry | None:
        """This topology with coordinates that follow the true boundary, if one is known."""
        if not self.geometry.is_curved:
            return None
        return self.geometry.curved(self.mesh, self._cells.ancestry, degree)

    def _as_fine_as(self, changes: list[tuple[AdaptedMesh, np.ndarray]]) -> Plan:
        assert isinstance(self._refiner, Bisector) and self._parent is None
        ancestries = [(each._cells.ancestry, halvings) for each, halvings in changes]
        return Plan(self, family.resized(self._refiner, ancestries, self.mesh.comm))

    def _read(self, marker: fd.Function, name: str, degree: int) -> np.ndarray:
        """A marker's values in each cell, or at its corners."""
        _check_on(marker, self.mesh.topology, name, "the mesh that is being refined")
        element = marker.ufl_element()
        scalar = marker.ufl_shape == () and element.family() != "Real"
        if not (
            scalar and basis_of(element).degree == degree and (not degree or element in ufl.H1)
        ):
            raise ValueError(
                f"{name} must be a scalar {('DG0', 'CG1')[degree]} Function, not {element}."
            )
        values = cell_values(marker)[..., 0].real.astype(float)
        if anywhere(~np.isfinite(values), self.mesh.comm):
            raise ValueError(f"{name} has values that are not finite.")
        return values

    def _refined(self, draft: Refinement | ExtrudedRefinement, stretches: bool) -> AdaptedMesh:
        mesh, cells, descent = draft.build(self._first, rebalance=not self._keeps_hierarchy)
        child = copy.copy(self)
        for stale in ("_refiner", "_gaps"):
            vars(child).pop(stale, None)
        child.is_stretched |= stretches
        child.mesh = self.geometry.place(mesh, cells.ancestry, self.mesh.ufl_coordinate_element())
        child._cells, child._parent = cells, (weakref.ref(self.mesh.topology), descent)
        if self._keeps_hierarchy:
            ours = self._parent is not None
            extend_hierarchy(
                self.mesh, child.mesh, descent, ours=ours, nested=not self.geometry.is_curved
            )
        return child


class Plan:
    """A refinement whose size is known, though no Firedrake mesh has been built for it."""

    def __init__(
        self, parent: AdaptedMesh, draft: Refinement | ExtrudedRefinement, stretches: bool = False
    ) -> None:
        self._parent, self._draft, self._stretches = parent, draft, stretches
        #: The number of cells on all ranks.
        self.cells: int = draft.cells

    def dofs(self, element: finat.ufl.FiniteElementBase) -> int:
        """The dimension that the element's space will have. Collective."""
        return self._draft.dofs(element)

    @PETSc.Log.EventDecorator("DWRBuildMesh")
    def build(self) -> AdaptedMesh:
        """Build the mesh. Collective."""
        return self._parent._refined(self._draft, self._stretches)


def _check_on(f: object, topology: object, name: str, place: str) -> None:
    if not isinstance(f, fd.Function):
        raise TypeError(f"{name} must be a Function, not {type(f).__name__}.")
    if any(part.mesh().topology is not topology for part in f.function_space()):
        raise ValueError(f"{name} must be a Function on {place}, but {f.name()!r} is on another.")
