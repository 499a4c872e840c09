"""Elements that hold a coarser mesh's functions exactly, where the same one does not."""

from __future__ import annotations

import functools

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import create_element

from firedrake_dwr.diagnostics import warn
from firedrake_dwr.meshes.common.basis import Basis, basis_of, without_copies
from firedrake_dwr.meshes.common.cells import Descent
from firedrake_dwr.meshes.common.exchange import anywhere
from firedrake_dwr.meshes.common.reference import ReferenceCell


def exact_element(
    element: finat.ufl.FiniteElementBase, mesh: fd.MeshGeometry, descent: Descent
) -> finat.ufl.FiniteElementBase:
    """The element, or a larger one, that holds its functions on `mesh`. Warn if there is none."""
    single = without_copies(element)
    if single.family() == "Real":
        return element
    holding = _holding(single, _any_skewed(descent, mesh))
    if holding is None:
        warn(
            f"No element holds a function of {element} exactly on a refined mesh, so it is "
            "interpolated, and the estimate does not see that change. Write it as an expression.",
            mesh.comm,
        )
    if holding in (None, single):
        return element
    return holding if single is element else element.reconstruct(sub_element=holding)


def _any_skewed(descent: Descent, mesh: fd.MeshGeometry) -> bool:
    """Whether any cell of a tensor-product mesh is out of line with its coarser cell's axes."""
    if mesh.ufl_cell().cellname != "quadrilateral":
        return False
    sides = descent.corners[:, [1, 3, 2, 0]] - descent.corners[:, [0, 1, 3, 2]]
    lengths = np.sort(np.abs(sides), axis=-1)
    return anywhere(lengths[..., 0] > 1e-6 * lengths[..., 1], mesh.comm)


@functools.cache
def _holding(
    element: finat.ufl.FiniteElementBase, skewed: bool
) -> finat.ufl.FiniteElementBase | None:
    """The first of a few elements that holds this one's functions on part of a cell."""
    basis = basis_of(element)
    degree = basis.degree * (2 if skewed else 1)
    candidates = [element]
    if element.reference_value_shape == () and basis.mapping == "affine":
        continuous = element in ufl.H1
        # Shared nodes that do not make a function continuous would tie its new pieces together.
        if not continuous and not create_element(element).is_dg():
            candidates = []
        family = "CG" if continuous else "DG" if basis.cell.is_simplex else "DQ"
        candidates.append(finat.ufl.FiniteElement(family, element.cell, degree))
    elif isinstance(element, finat.ufl.FiniteElement):
        candidates += [element.reconstruct(degree=degree + more) for more in (0, 1)]
    return next((each for each in candidates if _holds(basis_of(each), basis, skewed)), None)


def _holds(fine: Basis, coarse: Basis, skewed: bool) -> bool:
    """Whether `fine`, on a cell in general position, holds every function of `coarse`."""
    corners = _typical_child(fine.cell, skewed)
    points = np.concatenate([fine.samples, coarse.samples])
    wanted = coarse.at(fine.cell.weights(points) @ corners).transpose(0, 2, 1)
    wanted = coarse.pull_back(wanted[None], corners[None], points).reshape(-1, coarse.size)
    table = fine.at(points).transpose(0, 2, 1).reshape(-1, fine.size)
    misfit = table @ np.linalg.lstsq(table, wanted, rcond=None)[0] - wanted
    return bool(np.abs(misfit).max() < 1e-11 * np.abs(wanted).max())


def _typical_child(cell: ReferenceCell, skewed: bool) -> np.ndarray:
    corners = 0.1 + 0.6 * cell.corners
    if cell.is_simplex or skewed:
        corners += np.random.default_rng(0).uniform(-0.1, 0, corners.shape)
    return corners
