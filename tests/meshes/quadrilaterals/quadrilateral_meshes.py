"""First meshes, markers that do not depend on the numbering, and measures of a mesh."""

import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    Function,
    FunctionSpace,
    Mesh,
    PeriodicUnitSquareMesh,
    UnitCubedSphereMesh,
    UnitSquareMesh,
    assemble,
    ds,
)
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from scipy.spatial import Delaunay

from firedrake_dwr.meshes.common.cells import corner_coordinates


def from_cells(cells, points, comm):
    return Mesh(plex_from_cell_list(2, cells, points, comm), comm=comm)


def square(comm=COMM_WORLD):
    return UnitSquareMesh(4, 3, quadrilateral=True, comm=comm)


def single_cell(comm=COMM_WORLD):
    return UnitSquareMesh(1, 1, quadrilateral=True, comm=comm)


def ring(comm=COMM_WORLD, sectors=7, layers=2):
    """With an odd number of sectors, its vertices cannot be coloured like a chessboard."""
    number = np.arange(sectors * (layers + 1)).reshape(sectors, -1)
    turned = np.roll(number, -1, axis=0)
    cells = np.stack([number[:, :-1], number[:, 1:], turned[:, 1:], turned[:, :-1]], axis=-1)
    z = np.outer(np.exp(2j * np.pi * np.arange(sectors) / sectors), np.linspace(1, 2, layers + 1))
    return from_cells(cells.reshape(-1, 4), z.reshape(-1, 1).view(float), comm)


def unstructured(comm=COMM_WORLD):
    """Triangles, each cut into three: vertices have from three to seven cells round them."""
    points = np.indices((3, 3)).reshape(2, -1).T / 2
    points += np.random.default_rng(0).uniform(-0.1, 0.1, points.shape) * (points == 0.5)
    a = points[Delaunay(points).simplices]
    b, c = np.roll(a, 1, axis=1), np.roll(a, 2, axis=1)
    corners = np.stack([a, (a + b) / 2, (a + b + c) / 3, (a + c) / 2], axis=2)
    points, cells = np.unique(corners.reshape(-1, 2).round(12), axis=0, return_inverse=True)
    return from_cells(cells.reshape(-1, 4), points, comm)


def slit(comm=COMM_WORLD):
    """(−1, 1)² cut along x = 0, y < 0."""
    points = np.vstack([np.indices((3, 3)).reshape(2, -1).T - 1, [0, -1]])
    return from_cells([[0, 3, 4, 1], [1, 4, 5, 2], [9, 6, 7, 4], [4, 7, 8, 5]], points, comm)


def two_pieces(comm=COMM_WORLD):
    """Two squares that touch at a corner, and one apart."""
    points = [
        [0, 0],
        [1, 0],
        [1, 1],
        [0, 1],
        [2, 1],
        [2, 2],
        [1, 2],
        [3, 0],
        [4, 0],
        [4, 1],
        [3, 1],
    ]
    return from_cells([[0, 1, 2, 3], [2, 4, 5, 6], [7, 8, 9, 10]], points, comm)


def torus(comm=COMM_WORLD):
    return PeriodicUnitSquareMesh(3, 5, quadrilateral=True, comm=comm)


def cube_surface(comm=COMM_WORLD):
    return UnitCubedSphereMesh(0, comm=comm)


def cell_function(mesh, values):
    f = Function(FunctionSpace(mesh, "DG", 0))
    f.dat.data[:] = values
    return f


def centres(mesh):
    return corner_coordinates(mesh).mean(axis=1)


def random_marker(mesh, seed, count=3):
    """Halve a few cells once or twice, and the smallest once. Positions decide, not numbers."""
    rng = np.random.default_rng(seed)
    draws = np.sin(centres(mesh) @ rng.uniform(1e3, 2e3, mesh.geometric_dimension) + rng.random())
    halvings = np.zeros(len(draws))
    for score, number, value in (
        (np.log(areas(mesh)) + draws / 10, 1, 1),
        (draws, count, 1),
        (-draws, 1, 2),
    ):
        lowest = np.sort(np.concatenate(mesh.comm.allgather(score)))[:number][-1]
        halvings[score <= lowest] = value
    return cell_function(mesh, halvings)


def _sides(mesh):
    around = corner_coordinates(mesh)[:, [0, 1, 3, 2]]
    around = np.pad(around, ((0, 0), (0, 0), (0, 3 - around.shape[2])))
    return np.roll(around, -1, axis=1) - around, np.roll(around, 1, axis=1) - around


def areas(mesh):
    return np.linalg.norm(np.cross(*_sides(mesh)).sum(axis=1), axis=1) / 4


def angle_range(mesh):
    """The smallest and largest angle in degrees. A reflex angle counts as more than 180."""
    ahead, behind = _sides(mesh)
    normals = np.cross(ahead, behind)
    up = normals.sum(axis=1, keepdims=True)
    sines = (normals * up).sum(axis=2) / np.linalg.norm(up, axis=2)
    angles = np.degrees(np.arctan2(sines, (ahead * behind).sum(axis=2))) % 360
    return (
        mesh.comm.allreduce(angles.min(initial=360), MPI.MIN),
        mesh.comm.allreduce(angles.max(initial=0), MPI.MAX),
    )


def total(values, mesh):
    return mesh.comm.allreduce(np.sum(values))


def boundary_length(mesh, label="everywhere"):
    """A hanging node would show here: the three edges round it would each have one cell."""
    return assemble(Constant(1) * ds(label, domain=mesh))


def sorted_centres(mesh):
    points = np.concatenate(mesh.comm.allgather(centres(mesh)))
    return points[np.argsort(points @ np.sqrt([2, 3, 5])[: points.shape[1]])]
