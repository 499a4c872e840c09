"""The adaptive meshes as a hierarchy for Firedrake's geometric multigrid."""

from __future__ import annotations

from fractions import Fraction

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr._backend.meshes import all_levels, owned_cells, twin_mesh
from firedrake_dwr.meshes.common.cells import Descent, layer_count


@PETSc.Log.EventDecorator("DWRHierarchy")
def extend_hierarchy(
    coarse: fd.MeshGeometry, fine: fd.MeshGeometry, descent: Descent, *, ours: bool, nested: bool
) -> None:
    """Put `fine`, which was not rebalanced, on top of `coarse` and the levels below that.

    Firedrake records a hierarchy on its meshes, so one that is not `ours`, or that already
    continues above `coarse`, is made again from copies.
    """
    hierarchy, level = get_level(coarse)
    if not ours or level != len(hierarchy) - 1:
        hierarchy = _copied_up_to(coarse)
    hierarchy.nested = hierarchy.nested and nested

    parents = descent.index[:: layer_count(fine)] // layer_count(coarse)
    order = np.argsort(parents, kind="stable")
    counts = np.bincount(parents, minlength=owned_cells(coarse))
    # The width is part of a kernel's code, so few different ones should occur.
    width = 2 ** fine.comm.allreduce(int(counts.max(initial=1)) - 1, MPI.MAX).bit_length()
    children = np.full((len(counts), width), -1, dtype=PETSc.IntType)
    starts = np.cumsum(counts) - counts
    children[parents[order], np.arange(len(order)) - starts[parents[order]]] = order
    hierarchy.add_mesh(fine, children, parents[:, None].astype(PETSc.IntType))


def _copied_up_to(top: fd.MeshGeometry) -> fd.HierarchyBase:
    """Copies of `top` and of every mesh below it, each a level of its own."""
    old, level = get_level(top)
    if old is None:
        return fd.HierarchyBase([twin_mesh(top)], {}, {Fraction(0): None}, nested=True)
    steps = old.refinements_per_level
    count = int(level * steps)
    return fd.HierarchyBase(
        [twin_mesh(mesh) for mesh in (*all_levels(old)[:count], top)],
        {Fraction(k): old.coarse_to_fine_cells[Fraction(k, steps)] for k in range(count)},
        {Fraction(k): old.fine_to_coarse_cells.get(Fraction(k, steps)) for k in range(count + 1)},
        nested=old.nested,
    )
