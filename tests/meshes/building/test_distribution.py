import firedrake as fd
import numpy as np
import pytest
from mesh_helpers import (
    cell_count,
    centres,
    check_labels,
    check_numbering,
    fingerprint,
    labelled_square,
    marker,
    multigrid_iterations,
    near_origin,
    netgen_mesh,
    onto_sphere,
    random_function,
    refined,
    scattered,
    size,
)

from firedrake_dwr._backend.meshes import grow_overlap
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.building.overlap import LocalCells
from firedrake_dwr.meshes.building.plex import build_plex
from firedrake_dwr.meshes.common.cells import named_vertices
from firedrake_dwr.meshes.common.exchange import highest_copies


def all_centres(mesh):
    x = np.concatenate(mesh.comm.allgather(centres(mesh))).round(10)
    return x[np.lexsort(x.T)]


def imbalance(mesh):
    counts = mesh.comm.allgather(mesh.cell_set.size)
    return max(counts) / np.mean(counts)


def check_same_as_in_serial(make, families, steps=(scattered, near_origin, scattered)):
    """Refine on every rank and on each alone, carrying a function along."""
    together, alone = AdaptedMesh(make(comm=fd.COMM_WORLD)), AdaptedMesh(make(comm=fd.COMM_SELF))
    parts = [fd.FunctionSpace(together.mesh, *family) for family in families]
    f = g = random_function(fd.MixedFunctionSpace(parts))
    for halvings in steps:
        plan = together.plan(marker(together.mesh, halvings))
        together, alone = plan.build(), refined(alone, halvings)
        check_numbering(together.mesh)
        g = together.from_parent(g)
        assert plan.dofs(f.ufl_element()) == g.function_space().dim()
        np.testing.assert_allclose(all_centres(together.mesh), all_centres(alone.mesh), atol=1e-9)
        if plan.cells > 100:
            assert imbalance(together.mesh) <= 1.2
    for result in (g, together.from_first_mesh(f)):
        assert fingerprint(result) == pytest.approx(fingerprint(f), rel=1e-12)
    return together.mesh


@pytest.mark.parallel(3)
@pytest.mark.slow
def test_refinement_does_not_depend_on_the_ranks():
    plane = [("CG", 3), ("RT", 2), ("R", 0)]
    check_labels(check_same_as_in_serial(labelled_square, plane))
    # There are fewer cells than ranks, and at first there still are after refinement.
    steps = (0, 0.5, 2, scattered)
    check_same_as_in_serial(lambda comm: fd.UnitSquareMesh(1, 1, comm=comm), plane, steps)
    check_same_as_in_serial(lambda comm: fd.UnitIntervalMesh(2, comm=comm), [("CG", 2)], steps)
    check_same_as_in_serial(lambda comm: fd.PeriodicUnitSquareMesh(4, 3, comm=comm), [("CG", 2)])
    cube = check_same_as_in_serial(
        lambda comm: fd.UnitCubeMesh(2, 2, 2, comm=comm), [("CG", 3), ("N1curl", 1)]
    )
    assert size(fd.ds(cube)) == pytest.approx(6)
    assert size(fd.ds(3, domain=cube)) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parallel(3)
def test_communicators_overlaps_multigrid_and_checkpoints(tmp_path):
    world = fd.COMM_WORLD
    part = world.Split(world.rank // 2)
    mesh = refined(AdaptedMesh(labelled_square(part)), near_origin, 1 + world.rank // 2).mesh
    assert mesh.comm is part
    check_labels(mesh)

    halos = []
    for kind, depth in [("NONE", 0), ("FACET", 1), ("VERTEX", 2)]:
        overlap = {"overlap_type": (fd.DistributedMeshOverlapType[kind], depth)}
        first = fd.UnitSquareMesh(4, 4, distribution_parameters=overlap)
        cells = refined(AdaptedMesh(first), near_origin, 2).mesh.cell_set
        halos.append(world.allreduce(cells.total_size - cells.size))
    assert 0 == halos[0] < 3 * halos[1] < halos[2]

    theirs = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)
    adapted = refined(AdaptedMesh(theirs[-1], hierarchy=True), near_origin, times=2)
    levels, iterations, integral = multigrid_iterations(adapted.mesh)
    assert levels == 5 and iterations <= 12 and imbalance(adapted.mesh) > 1.2
    assert integral == pytest.approx(0.035144, rel=0.02)

    path = world.bcast(str(tmp_path / "level.h5"))
    with fd.CheckpointFile(path, "w") as file:
        file.save_mesh(refined(AdaptedMesh(labelled_square()), near_origin, times=2).mesh)
    with fd.CheckpointFile(path, "r") as file:
        check_labels(refined(AdaptedMesh(file.load_mesh())).mesh)


@pytest.mark.slow
@pytest.mark.parallel(3)
@pytest.mark.parametrize("kind", ["FACET", "RIDGE", "VERTEX"])
def test_ghost_cells_are_those_that_petsc_would_send(kind):
    overlap = fd.DistributedMeshOverlapType[kind], 1
    keywords = {"distribution_parameters": {"overlap_type": overlap}}
    for first in (fd.UnitSquareMesh(4, 4, **keywords), fd.UnitCubeMesh(2, 2, 2, **keywords)):
        # A mesh for multigrid is never rebalanced, which is left to PETSc.
        mesh = refined(AdaptedMesh(first, hierarchy=True), scattered, times=2).mesh
        check_numbering(mesh)
        vertices, names = named_vertices(mesh)
        owners = highest_copies(names, np.arange(len(names)), mesh.comm)
        plex = build_plex(first, LocalCells.without_ghosts(vertices, owners, mesh.comm))
        grow_overlap(plex, *overlap)
        assert mesh.cell_set.total_size > mesh.cell_set.size
        for depth in range(plex.getDimension() + 1):
            assert mesh.topology_dm.getDepthStratum(depth) == plex.getDepthStratum(depth)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_curved_boundaries_in_parallel():
    def areas(comm):
        snapped = AdaptedMesh(fd.UnitDiskMesh(1, comm=comm), snap={1: onto_sphere()})
        for first in (snapped, AdaptedMesh(netgen_mesh("disc", comm=comm))):
            adapted = refined(refined(first, lambda x: 2.0 * (x[:, 0] > 0.3)))
            yield cell_count(adapted.mesh)
            yield from (size(fd.dx(mesh, degree=10)) for mesh in (adapted.mesh, adapted.curved(4)))

    pytest.importorskip("netgen")
    together = list(areas(fd.COMM_WORLD))
    assert together == pytest.approx(list(areas(fd.COMM_SELF)), rel=1e-12)
    assert together[2::3] == pytest.approx([np.pi, np.pi], rel=1e-7)

    def fails_on_one_rank(x):
        if fd.COMM_WORLD.rank == 1:
            raise KeyError("no such curve")
        return x

    with pytest.raises((KeyError, RuntimeError), match="no such curve"):
        refined(AdaptedMesh(fd.UnitDiskMesh(1), snap={1: fails_on_one_rank}), 1)
