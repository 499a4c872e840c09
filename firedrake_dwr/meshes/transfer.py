"""Functions carried to a refined mesh, through reference coordinates alone.

Each new cell knows a coarser cell and its place there, so no point is ever searched for, and
periodic, curved and redistributed meshes need no special case.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from FIAT.hdiv_trace import TraceError
from finat.element_factory import create_element
from finat.physically_mapped import NeedsCoordinateMappingElement
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_dwr.meshes.basis import Basis, basis_of, without_copies
from firedrake_dwr.meshes.cells import Descent, cell_nodes, cell_values
from firedrake_dwr.meshes.reference import ReferenceCell

# Points evaluated at a time: few enough to stay in the cache.
_BATCH = 2**15
_NOT_DEFINED_IN_CELLS = {"HDiv Trace", "Quadrature", "Boundary Quadrature"}

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From cells and a point for each, in its coarser cell, to (points, components, copies)."""


def check_transferable(f: fd.Function) -> None:
    """Raise ValueError if `f` cannot be carried to a refined mesh."""
    for element in _parts(f.ufl_element()):
        if obstacle := _obstacle(without_copies(element)):
            raise ValueError(
                f"The function {f.name()!r} cannot be carried to a refined mesh, because its "
                f"element, {element}, {obstacle}. Use a Lagrange, discontinuous, H(div) or "
                "H(curl) element, or write a coefficient as an expression."
            )


def _parts(element: finat.ufl.FiniteElementBase) -> list[finat.ufl.FiniteElementBase]:
    return list(element.sub_elements) if type(element) is finat.ufl.MixedElement else [element]


@functools.cache
def _obstacle(element: finat.ufl.FiniteElementBase) -> str | None:
    if element.family() in _NOT_DEFINED_IN_CELLS:
        return "has no values throughout a cell"
    if element.family() == "Real":
        return None
    if _depends_on_shape(create_element(element)):
        return "has a basis that depends on each cell's shape"
    try:
        basis_of(element).interpolation
    except (NotImplementedError, ValueError, AttributeError, TraceError):
        return "cannot be interpolated into"
    return None


def _depends_on_shape(element: object) -> bool:
    pieces = [*getattr(element, "elements", ()), *getattr(element, "factors", ())]
    pieces += [getattr(element, name) for name in ("element", "product") if hasattr(element, name)]
    return isinstance(element, NeedsCoordinateMappingElement) or any(map(_depends_on_shape, pieces))


@PETSc.Log.EventDecorator("DWRTransfer")
def transfer(
    f: fd.Function, mesh: fd.MeshGeometry, descent: Descent, exact: bool = False, like: fd.Function | None = None
) -> fd.Function:
    """Interpolate `f` on a mesh that descends from its own.

    With `exact`, use a larger element wherever the same one would not hold `f`. With `like`, use
    that function's elements, which may be of another degree.
    """
    check_transferable(f)
    like = f if like is None else like
    elements = _parts(like.ufl_element())
    if exact:
        skewed = mesh.comm.allreduce(_any_skewed(descent, mesh), MPI.LOR)
        elements = [_holding(element, skewed) for element in elements]
    mixed = type(f.ufl_element()) is finat.ufl.MixedElement
    space = like.function_space()
    parts = [fd.FunctionSpace(mesh, e, name=old.name) for e, old in zip(elements, space)]
    space = fd.MixedFunctionSpace(parts, name=space.name) if mixed else parts[0]
    result = fd.Function(space, name=f.name())
    for source, target in zip(f.subfunctions, result.subfunctions):
        if source.ufl_element().family() == "Real":
            target.dat.data[...] = source.dat.data_ro
        else:
            fill(target, descent, field_of(source, descent))
    return result


def field_of(f: fd.Function, descent: Descent) -> Field:
    """The reference values of a function on the coarser mesh. Collective."""
    basis = basis_of(f.ufl_element())
    coefficients, which = descent.fetch(cell_values(f), f.comm)
    return lambda cells, points: combine(basis, coefficients.take(which[cells], axis=0), points)


def combine(basis: Basis, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Evaluate each row of coefficients at its own point."""
    return basis.at(points).transpose(0, 2, 1) @ coefficients


def fill(target: fd.Function, descent: Descent, field: Field) -> None:
    """Interpolate a field on the coarser mesh into `target`. Nothing is communicated."""
    basis, space = basis_of(target.ufl_element()), target.function_space()
    points, matrix = basis.interpolation
    weights, nodes = basis.cell.weights(points), cell_nodes(space)
    values = np.zeros((space.node_set.total_size, space.block_size), dtype=target.dat.dtype)
    owned = space.node_set.size
    if matrix is None:
        # A node has one value, so any one of its cells will do.
        place = np.empty(len(values), dtype=np.int64)
        place[nodes.ravel()] = np.arange(nodes.size)
        if not basis.cell.is_simplex:
            # Where meshes are not nested, prefer a cell that sees the node inside the coarser one.
            inside = weights @ descent.corners
            excess = np.abs(inside - inside.clip(0, 1)).sum(axis=-1).ravel()
            if excess.max(initial=0) > 1e-12:
                order = np.argsort(-excess)
                place[nodes.ravel()[order]] = order
        for start in range(0, owned, _BATCH):
            batch = slice(start, min(start + _BATCH, owned))
            cells, local = np.divmod(place[batch], basis.size)
            inside = weights.take(local, axis=0)[:, None] @ descent.corners.take(cells, axis=0)
            values[batch] = field(cells, inside[:, 0])[:, 0]
    else:
        size = max(_BATCH // len(points), 1)
        for start in range(0, len(nodes), size):
            cells = np.arange(start, min(start + size, len(nodes)))
            corners = descent.corners[cells]
            inside = (weights @ corners).reshape(-1, basis.cell.dimension)
            found = field(np.repeat(cells, len(points)), inside)
            found = found.reshape(len(cells), len(points), *found.shape[1:])
            found = _pull_back(found, basis, corners, points)
            values[nodes[cells]] = matrix @ found.reshape(len(cells), -1, space.block_size)
    data = target.dat.data_wo
    data[...] = values[:owned].reshape(data.shape)


def _pull_back(
    values: np.ndarray, basis: Basis, corners: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Turn a coarser cell's reference values, (cells, points, components, copies), into ours."""
    if basis.mapping == "affine":
        return values
    cell = basis.cell
    # B is the derivative of the coarser cell's reference coordinates by ours.
    B = corners.transpose(0, 2, 1)[:, None] @ cell.gradients(
        points[:1] if cell.is_simplex else points
    )
    determinant = np.linalg.det(B)[..., None, None]
    if basis.mapping == "L2 piola":
        return determinant * values
    maps = {"covariant": B.swapaxes(-1, -2), "contravariant": determinant * np.linalg.inv(B)}
    kinds = basis.mapping.split()[:-1]
    if len(kinds) == 1:
        return maps[kinds[0]] @ values
    left, right = maps[kinds[kinds[0] == "double"]], maps[kinds[1]]
    both = left[..., :, None, :, None] * right[..., None, :, None, :]
    return both.reshape(*B.shape[:2], basis.value_size, basis.value_size) @ values


def _any_skewed(descent: Descent, mesh: fd.MeshGeometry) -> bool:
    """Whether any cell of a tensor-product mesh is out of line with its coarser cell's axes."""
    if mesh.ufl_cell().cellname != "quadrilateral":
        return False
    sides = descent.corners[:, [1, 3, 2, 0]] - descent.corners[:, [0, 1, 3, 2]]
    lengths = np.sort(np.abs(sides), axis=-1)
    return bool((lengths[..., 0] > 1e-6 * lengths[..., 1]).any())


@functools.cache
def _holding(element: finat.ufl.FiniteElementBase, skewed: bool) -> finat.ufl.FiniteElementBase:
    """An element that holds this one's functions on part of a cell, or failing that the same."""
    single = without_copies(element)
    if single.family() == "Real":
        return element
    cell, degree = single.cell, basis_of(single).degree * (2 if skewed else 1)
    candidates = [single] if single in ufl.H1 or not _spans_cells(single) else []
    if single.reference_value_shape == () and basis_of(single).mapping == "affine":
        family = "CG" if single in ufl.H1 else "DG"
        candidates.append(_lagrange(family, cell, degree))
    elif isinstance(single, finat.ufl.FiniteElement):
        candidates = [single, single.reconstruct(degree=max(degree, single.degree()))]
    else:
        candidates = [single]
    for candidate in candidates:
        if _holds(basis_of(candidate), basis_of(single), skewed):
            return _with_copies(element, candidate) if candidate is not single else element
    return element


def _spans_cells(element: finat.ufl.FiniteElementBase) -> bool:
    """Whether neighbouring cells share nodes."""
    return not create_element(element).is_dg()


def _lagrange(family: str, cell: ufl.AbstractCell, degree: int) -> finat.ufl.FiniteElementBase:
    if isinstance(cell, ufl.TensorProductCell):
        return finat.ufl.TensorProductElement(
            *(_lagrange(family, c, degree) for c in cell.sub_cells)
        )
    if not cell.is_simplex:
        family = {"CG": "Q", "DG": "DQ"}[family]
    return finat.ufl.FiniteElement(family, cell, degree)


def _with_copies(
    element: finat.ufl.FiniteElementBase, single: finat.ufl.FiniteElementBase
) -> finat.ufl.FiniteElementBase:
    if without_copies(element) is element:
        return single
    return element.reconstruct(sub_element=_with_copies(element.sub_elements[0], single))


def _holds(fine: Basis, coarse: Basis, skewed: bool) -> bool:
    """Whether `fine`, on a cell in general position, holds every function of `coarse`."""
    corners = _typical_child(fine.cell, skewed)
    points = np.concatenate([fine.samples, coarse.samples])
    wanted = coarse.at(fine.cell.weights(points) @ corners).transpose(0, 2, 1)
    wanted = _pull_back(wanted[None], coarse, corners[None], points).reshape(-1, coarse.size)
    table = fine.at(points).transpose(0, 2, 1).reshape(-1, fine.size)
    misfit = table @ np.linalg.lstsq(table, wanted, rcond=None)[0] - wanted
    return bool(np.abs(misfit).max() < 1e-11 * np.abs(wanted).max())


def _typical_child(cell: ReferenceCell, skewed: bool) -> np.ndarray:
    corners = 0.1 + 0.6 * cell.corners
    if cell.is_simplex or skewed:
        corners += np.random.default_rng(0).uniform(-0.1, 0, corners.shape)
    return corners
