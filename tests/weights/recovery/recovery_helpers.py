"""Meshes and measurements that the recovery tests share."""

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.symbolic.enrichment import enrich
from firedrake_dwr.weights.recovery import Recovery


def recovered(u, increment=1, **options):
    V2 = enrich(u.function_space(), increment)
    u2 = fd.Function(V2).interpolate(u)
    Recovery(u.function_space(), V2, **options).add_surplus(u, u2)
    return u2


def distance(a, b):
    """The largest nodal difference, relative to the largest value of `b`."""
    difference, size = (
        max(a.comm.allgather(abs(values).max(initial=0)))
        for values in (a.dat.data_ro - b.dat.data_ro, b.dat.data_ro)
    )
    return difference / size


def recovery_error(expression, V, increment=1, **options):
    """How far recovery from the interpolant in V is from the enriched interpolant."""
    u2 = recovered(fd.Function(V).interpolate(expression), increment, **options)
    return distance(u2, fd.Function(u2.function_space()).interpolate(expression))


def polynomial(x, degree, seed=0):
    """A polynomial with every monomial. Constants let all seeds share a kernel."""
    random = np.random.default_rng(seed)
    return sum(
        (ufl.dot(fd.Constant(random.uniform(-1, 1, len(x))), x) + fd.Constant(shift)) ** degree
        for shift in (0.3, -0.5, 0.8)
    )


def jiggled(mesh, amount, seed=0):
    """Move every vertex at random, the boundary's too."""
    coordinates = mesh.coordinates.dat.data
    coordinates += np.random.default_rng(seed).uniform(-amount, amount, coordinates.shape)
    return mesh


def cellwise(mesh, expression):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression)


def slit_square(n, quadrilateral=False):
    """(−1, 1)² in n × n squares, cut along x = 0, y < 0.

    The cut's left face is labelled 2, and the rest of the boundary 1.
    """
    line = np.linspace(-1, 1, n + 1)
    points = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    grid = np.arange(len(points)).reshape(n + 1, n + 1)
    cells = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=-1)
    cut = grid[n // 2, : n // 2]
    copies = np.arange(len(points))
    copies[cut] = len(points) + np.arange(len(cut))
    cells[n // 2 :] = copies[cells[n // 2 :]]
    cells = cells.reshape(-1, 4)
    if not quadrilateral:
        cells = np.concatenate([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]])
    points = np.concatenate([points, points[cut]])
    plex = fd.mesh.plex_from_cell_list(2, cells, points, fd.COMM_SELF)
    left_face = {*(cut + len(cells)), grid[n // 2, n // 2] + len(cells)}
    for edge in range(*plex.getDepthStratum(1)):
        if plex.getSupportSize(edge) == 1:
            plex.setLabelValue("Face Sets", edge, 2 if set(plex.getCone(edge)) <= left_face else 1)
    return fd.Mesh(plex, comm=fd.COMM_SELF)
