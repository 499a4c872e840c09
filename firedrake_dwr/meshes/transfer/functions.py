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
from FIAT.hdiv_trace import TraceError
from finat.element_factory import create_element
from finat.physically_mapped import NeedsCoordinateMappingElement
from firedrake.petsc import PETSc

from firedrake_dwr._backend.meshes import ghost_forest, owned_nodes
from firedrake_dwr.collective import collectively
from firedrake_dwr.meshes.common.basis import Basis, basis_of, without_copies
from firedrake_dwr.meshes.common.cells import Descent, cell_nodes, cell_values
from firedrake_dwr.meshes.common.exchange import send, share
from firedrake_dwr.meshes.transfer.nesting import exact_element

# Points evaluated at a time: few enough to stay in the cache.
_BATCH = 2**15
_NOT_DEFINED_IN_CELLS = {"HDiv Trace", "Quadrature", "Boundary Quadrature"}

Field = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From cells and a point for each, in its coarser cell, to (points, components, copies)."""


def check_transferable(f: fd.Function) -> None:
    """Raise ValueError if `f` cannot be carried to a refined mesh."""
    for element in _parts(f.ufl_element()):
        if obstacle := obstacle_to_transfer(without_copies(element)):
            raise ValueError(
                f"The function {f.name()!r} cannot be carried to a refined mesh, because its "
                f"element, {element}, {obstacle}. Use a Lagrange, discontinuous, H(div) or "
                "H(curl) element, or write a coefficient as an expression."
            )


def _parts(element: finat.ufl.FiniteElementBase) -> list[finat.ufl.FiniteElementBase]:
    return list(element.sub_elements) if type(element) is finat.ufl.MixedElement else [element]


@functools.cache
def obstacle_to_transfer(element: finat.ufl.FiniteElementBase) -> str | None:
    if element.family() in _NOT_DEFINED_IN_CELLS:
        return "has no values throughout a cell"
    if element.family() == "Real":
        return None
    if _depends_on_shape(create_element(element)):
        return "has a basis that depends on each cell's shape"
    try:
        _ = basis_of(element).interpolation
    except (NotImplementedError, ValueError, AttributeError, TraceError):
        return "cannot be interpolated into"
    return None


def _depends_on_shape(element: object) -> bool:
    pieces = [*getattr(element, "elements", ()), *getattr(element, "factors", ())]
    pieces += [getattr(element, name) for name in ("element", "product") if hasattr(element, name)]
    return isinstance(element, NeedsCoordinateMappingElement) or any(map(_depends_on_shape, pieces))


@PETSc.Log.EventDecorator("DWRTransfer")
def transfer(
    f: fd.Function,
    mesh: fd.MeshGeometry,
    descent: Descent,
    exact: bool = False,
    like: fd.Function | None = None,
) -> fd.Function:
    """Interpolate `f` on a mesh that descends from its own.

    With `exact`, use a larger element wherever the same one would not hold `f`. With `like`, use
    that function's elements, which may be of another degree.
    """
    check_transferable(f)
    like = f if like is None else like
    elements = _parts(like.ufl_element())
    if exact:
        elements = [exact_element(element, mesh, descent) for element in elements]
    mixed = type(f.ufl_element()) is finat.ufl.MixedElement
    space = like.function_space()
    parts = [
        fd.FunctionSpace(mesh, e, name=old.name) for e, old in zip(elements, space, strict=True)
    ]
    space = fd.MixedFunctionSpace(parts, name=space.name) if mixed else parts[0]
    result = fd.Function(space, name=f.name())
    for source, target in zip(f.subfunctions, result.subfunctions, strict=True):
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
    """Interpolate a field on the coarser mesh into `target`. If it raises, every rank does."""
    space, data = target.function_space(), target.dat.data_wo
    found = collectively(lambda: _at_nodes(space, descent, field, space.block_size), target.comm)
    data[...] = found[0].reshape(data.shape)


def pulled_back(load: fd.Cofunction, descent: Descent, V: fd.FunctionSpace) -> fd.Cofunction:
    """The transpose of `transfer` from the coarser space `V`."""
    result = fd.Cofunction(V.dual())
    for source, target, coarse in zip(load.subfunctions, result.subfunctions, V, strict=True):
        if coarse.ufl_element().family() == "Real":
            target.dat.data[...] = source.dat.data_ro
            continue
        rows, cells = transfer_rows(coarse, source.function_space().dual(), descent)
        shares = rows[:, :, None] * source.dat.data_ro.reshape(-1, 1, coarse.block_size)
        shares, _ = send(shares, descent.rank[cells], V.comm)
        parents, _ = send(descent.index[cells], descent.rank[cells], V.comm)
        sums = target.dat.data_wo_with_halos.reshape(-1, coarse.block_size)
        np.add.at(sums, cell_nodes(coarse)[parents], shares)
        share(ghost_forest(coarse), sums)
    return result


def transfer_rows(
    coarse: fd.FunctionSpace, fine: fd.FunctionSpace, descent: Descent
) -> tuple[np.ndarray, np.ndarray]:
    """For each owned node of `fine`, its weights on a coarser cell's nodes, and its own cell."""
    basis = basis_of(coarse.ufl_element())
    # Each of the coarser cell's basis functions, interpolated as one more copy.
    return _at_nodes(fine, descent, lambda _, x: basis.at(x).transpose(0, 2, 1), basis.size)


def _at_nodes(
    space: fd.FunctionSpace, descent: Descent, field: Field, copies: int
) -> tuple[np.ndarray, np.ndarray]:
    """The values at the owned nodes, and the cell that supplied each."""
    basis = basis_of(space.ufl_element())
    points, matrix = basis.interpolation
    weights, nodes = basis.cell.weights(points), cell_nodes(space)
    values = np.zeros((space.node_count, copies), dtype=PETSc.ScalarType)
    owned = owned_nodes(space)
    # A node has one value, so any one of its cells will do.
    place = np.empty(len(values), dtype=np.int64)
    place[nodes.ravel()] = np.arange(nodes.size)
    if matrix is None:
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
            found = basis.pull_back(found, corners, points)
            values[nodes[cells]] = matrix @ found.reshape(len(cells), -1, copies)
    return values[:owned], place[:owned] // basis.size
