"""The private names of Firedrake, FInAT, PyOP2 and UFL that the package cannot do without."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from packaging.version import Version
from pyop2 import compilation, global_kernel, op2
from pyop2.configuration import configuration


def subspace_indices(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The ``sub`` calls that lead from the whole space to the condition's."""
    return bc._indices


def boundary_value(bc: fd.DirichletBC) -> ufl.core.expr.Expr:
    """The condition's present value as it was written, before Firedrake interpolated it."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc.function_arg
    # `_original_arg` would miss a value that was assigned to `function_arg`.
    if hasattr(update, "func"):
        return update.func.__self__.operand
    return update.__self__.source


def repeatable(interpolation: fd.Interpolate) -> Callable[[], fd.Function | fd.Cofunction]:
    """A function that assembles it into one result, without building its loop each time."""
    return fd.get_interpolator(interpolation)._get_callable()


def untaped_problem(*arguments: Any, **keywords: Any) -> fd.NonlinearVariationalProblem:
    """A problem without the adjoint form, which Firedrake derives in case pyadjoint asks for it."""
    kind = fd.NonlinearVariationalProblem
    problem = kind.__new__(kind)
    inspect.unwrap(kind.__init__)(problem, *arguments, **keywords)
    return problem


def set_constant_jacobian(problem: fd.NonlinearVariationalProblem) -> None:
    """Tell the problem's solver to assemble the Jacobian only once."""
    problem._constant_jacobian = True


def basis_contents(basis: fd.VectorSpaceBasis) -> tuple[tuple[fd.Function, ...], bool]:
    """The vectors of a null space, and whether it also holds the constants."""
    return basis._vecs, basis._constant


def subspace_parts(function: fd.Function) -> tuple[fd.Function, ...]:
    """Every value of ``function.sub(i)``, in a space that is not mixed."""
    return function._components


def summands(element: finat.ufl.EnrichedElement) -> tuple[finat.ufl.FiniteElementBase, ...]:
    return element._elements


def wrapped_element(element: finat.ufl.FiniteElementBase) -> finat.ufl.FiniteElementBase:
    """What a broken, an H(div) or an H(curl) element was made from."""
    return element._element


def base_mesh(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh that was extruded."""
    if mesh._base_mesh is not None:
        return mesh._base_mesh
    # A mesh that was made from a coordinate field knows only its base's topology.
    return fd.mesh.make_mesh_from_mesh_topology(mesh.topology._base_mesh, f"{mesh.name}_base")


def distribution_parameters(mesh: fd.MeshGeometry) -> dict[str, Any]:
    """The overlap and the partitioner that the mesh was made with."""
    return mesh._distribution_parameters


def set_orientations(mesh: fd.MeshGeometry, flipped: np.ndarray | int) -> None:
    """Orient an immersed mesh from an array that says which of the owned cells are flipped."""
    space = fd.FunctionSpace(mesh, "DG", 0)
    orientations = fd.Function(space, name="cell_orientations", dtype="int32")
    orientations.dat.data_wo[:] = flipped
    mesh._cell_orientations = orientations.topological


@contextlib.contextmanager
def oriented(mesh: fd.MeshGeometry) -> Iterator[None]:
    """Orient an immersed mesh for a while, if it is not. Any orientation serves a form without."""
    lacks = mesh.geometric_dimension > mesh.topological_dimension
    lacks &= not hasattr(mesh, "_cell_orientations")
    if lacks:
        set_orientations(mesh, 0)
    try:
        yield
    finally:
        if lacks:
            del mesh._cell_orientations


def all_levels(hierarchy: fd.HierarchyBase) -> list[fd.MeshGeometry]:
    """A hierarchy's meshes, with those that ``refinements_per_level`` hides."""
    return hierarchy._meshes


def twin_mesh(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """A copy of a mesh, with the same numbering and labels, that is in no hierarchy."""
    old = mesh.topology
    if mesh.extruded:
        layers = fd.utils.IntType.type(old.layers)
        topology = fd.mesh.ExtrudedMeshTopology(old._base_mesh, layers, old.extruded_periodic)
    else:
        topology = fd.mesh.MeshTopology(
            old.topology_dm.clone(),
            name=old.name,
            reorder=None,
            distribution_parameters=fd.mesh.DISTRIBUTION_PARAMETERS_NOOP,
            perm_is=old._dm_renumbering,
            comm=old.comm,
        )
    space = fd.FunctionSpace(topology, mesh.ufl_coordinate_element())
    values = mesh.coordinates.dat.data_ro_with_halos.copy()
    twin = fd.Mesh(fd.CoordinatelessFunction(space, val=values), name=mesh.name)
    twin.tolerance, twin._base_mesh = mesh.tolerance, mesh._base_mesh
    if hasattr(mesh, "_cell_orientations"):
        set_orientations(twin, mesh._cell_orientations.dat.data_ro)
    return twin


def grow_overlap(plex: PETSc.DMPlex, kind: fd.DistributedMeshOverlapType, depth: int) -> PETSc.SF:
    """Give a DMPlex the halo that ``Mesh`` would. Return the star forest from its old points."""
    if kind == fd.DistributedMeshOverlapType.VERTEX:
        return plex.distributeOverlap(depth)
    fd.cython.dmcommon.set_adjacency_callback(plex, kind)
    forest = plex.distributeOverlap(depth)
    fd.cython.dmcommon.clear_adjacency_callback(plex)
    return forest


def numbered_topology(
    plex: PETSc.DMPlex,
    comm: MPI.Comm,
    parameters: dict[str, Any],
    classes: list[np.ndarray],
    closure: np.ndarray | None,
) -> fd.mesh.MeshTopology:
    """A topology that takes its numbering ready made, where Firedrake would visit every point.

    `classes` holds the core, owned and ghost points, each in their new order. `closure` is the
    ``cell_closure`` that follows from it, or None to leave that to Firedrake.
    """
    names = ("pyop2_core", "pyop2_owned", "pyop2_ghost")
    # Firedrake neither fills these labels if they exist, nor takes long to count empty ones.
    for name in names:
        plex.createLabel(name)
    topology = fd.mesh.MeshTopology(
        plex,
        name=plex.getName(),
        reorder=False,
        distribution_parameters=fd.mesh.DISTRIBUTION_PARAMETERS_NOOP,
        perm_is=PETSc.IS().createGeneral(np.concatenate(classes), comm=comm),
        comm=comm,
    )
    strata = [plex.getDepthStratum(depth) for depth in range(plex.getDimension() + 1)]
    sizes = []
    for name, points in zip(names, map(np.sort, classes), strict=True):
        if len(points):
            members = PETSc.IS().createGeneral(points, comm=PETSc.COMM_SELF)
            plex.getLabel(name).setStratumIS(1, members)
        sizes.append(np.diff(np.searchsorted(points, strata)))
    topology._entity_classes = np.hstack(sizes).cumsum(axis=1)
    vars(topology).pop("cell_set", None)
    topology._distribution_parameters.update(parameters)
    if closure is not None:
        topology.cell_closure = closure
    return topology


def set_cell_coordinates(mesh: fd.MeshGeometry) -> None:
    """Copy a periodic mesh's discontinuous coordinates to its DMPlex."""
    space, values = mesh.coordinates.function_space(), mesh.coordinates.dat.data_ro_with_halos
    vector = PETSc.Vec().createWithArray(
        values.copy(), bsize=space.block_size, comm=PETSc.COMM_SELF
    )
    fd.cython.dmcommon._set_dg_coordinates(
        mesh.topology_dm, space.finat_element, space.dm.getLocalSection(), vector
    )


def dense_row(block: PETSc.Mat) -> np.ndarray:
    """This rank's entries of the block that a ``Real`` test function assembles into."""
    return block.getPythonContext().dat.data_ro.ravel()


@contextlib.contextmanager
def solving_context(solver: fd.NonlinearVariationalSolver) -> Iterator[None]:
    """What a solver's preconditioners expect to find while they are applied."""
    with solver.inserted_options():
        with fd.dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
            yield


@functools.cache
def _usual_compiler() -> Any:
    return compilation.sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)


def kernel_compiler() -> tuple[str, Version | None, tuple[str, ...]]:
    """The family, the version and the flags of the compiler that PyOP2 uses."""
    compiler = (compilation._compiler or _usual_compiler())(debug=configuration["debug"])
    return compiler._name, compiler._version, compiler.cflags


def source_and_compiler(loop: op2.Parloop) -> tuple[str, compilation.Compiler]:
    """The C code of a loop, and the compiler that PyOP2 would give it to."""
    kernel, kind = loop.global_kernel, compilation._compiler or _usual_compiler()
    compiler = kind(kernel._cppargs, kernel._ldargs, debug=configuration["debug"])
    return global_kernel._generate_code_from_global_kernel(kernel, loop.comm), compiler


def library_key(source: str, compiler: compilation.Compiler) -> tuple:
    """Where PyOP2's disk cache holds the library that is made of these."""
    return compilation._make_so_hashkey(compiler, source, "c", None)


def without_indices(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """UFL's ``expand_indices``, which fails by itself if Irksome is imported before Firedrake."""
    ufl.classes.all_ufl_classes.update(ufl.core.expr.Expr._ufl_all_classes_)
    return ufl.algorithms.expand_indices(expression)
