"""What the user's interpolated data lacks of the formula that it was taken from."""

from __future__ import annotations

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr._backend.meshes import ghost_forest
from firedrake_dwr.diagnostics import notice
from firedrake_dwr.meshes.adapted import AdaptedMesh
from firedrake_dwr.meshes.common.basis import basis_of
from firedrake_dwr.meshes.common.cells import cell_nodes, corner_values
from firedrake_dwr.meshes.common.exchange import anywhere, differ, largest, share
from firedrake_dwr.meshes.common.labels import FACET_LABEL, label_values
from firedrake_dwr.symbolic.data import finer_space
from firedrake_dwr.symbolic.enrichment import is_mixed, is_real
from firedrake_dwr.symbolic.loads import density, load_measure
from firedrake_dwr.symbolic.quadrature import highest_degree
from firedrake_dwr.symbolic.rewriting import alias_on, space_on
from firedrake_dwr.weights.recovery.elements import family_name, recoverable_part
from firedrake_dwr.weights.recovery.fields import Recovery

# Recovery closes the jumps of smooth data, and leaves over half of a true step. In squares:
_CLOSED = 0.1
# Random data has smooth-looking cells too, but fewer than this share.
_LEAST_SMOOTH_SHARE = 1 / 3
# The density of a concentrated load rings, so that ∫|f| exceeds the load's size by this factor.
_RINGING = 1.3
_ROUND_OFF = 1e-11


def surplus(f: fd.Function, first: AdaptedMesh, on_boundary: bool = False) -> fd.Function | None:
    """The recovered `f` less `f`, in a finer space; None if that is nothing. Collective.

    Where refinement follows a curve, `f` moves with its cells, and the surplus undoes that too.
    """
    V, comm = f.function_space(), f.comm
    varying = [i for i, part in enumerate(f.subfunctions) if _varies(part)]
    for i in list(varying):
        if not recoverable_part(V[i].ufl_element()):
            notice(
                f"There is no recovery for {family_name(V[i].ufl_element())} elements, so the "
                f"error from {f.name()!r} is not estimated. Say in data= what it stands for.",
                comm,
            )
            varying.remove(i)
    if not varying:
        return None
    if any(field.boundary_set for field in V):
        f = fd.Function(V := space_on(V, first.mesh)).assign(f)
    result = fd.Function(finer_space(space_on(V, first.mesh), on_boundary))
    curved = first.curved(highest_degree(result.function_space()))
    target = result if curved is None else alias_on(result, curved)
    Recovery(V, target.function_space()).add_surplus(f, target)
    is_something = False
    for i, (given, added) in enumerate(zip(f.subfunctions, result.subfunctions, strict=True)):
        if i not in varying:
            added.zero()
        elif (
            given.ufl_element() not in ufl.H1 and basis_of(given.ufl_element()).mapping == "affine"
        ):
            _drop_at_jumps(given, added)
        is_something |= _largest(added) > _ROUND_OFF * _largest(given)
    return result if is_something else None


def beyond_its_space(added: fd.Function, f: fd.Function, load: fd.Cofunction) -> fd.Function:
    """The surplus of the density `f` of a `load`, less what the load has already said of it."""
    V, measure = f.function_space(), load_measure(added.function_space())
    known = density(fd.assemble(ufl.inner(added, fd.TestFunction(V)) * measure), fd.Function(V))
    for part, low, given, masses in zip(
        added.subfunctions, known.subfunctions, f.subfunctions, load.subfunctions, strict=True
    ):
        if is_real(part.function_space()):
            continue
        if _is_concentrated(given, masses):
            # No fit follows a point or a line. Masses at the nodes err by as much as they do.
            coarse, finer = (
                fd.FunctionSpace(V.mesh().unique(), g.ufl_element()) for g in (given, part)
            )
            at_nodes = fd.Cofunction(coarse.dual(), val=masses.dat.data_ro_with_halos.copy())
            moments = fd.assemble(fd.interpolate(fd.TestFunction(finer), at_nodes))
            part.interpolate(density(moments, fd.Function(finer)) - given)
        else:
            part.interpolate(part.copy(deepcopy=True) - low)
    return added


def _is_concentrated(f: fd.Function, load: fd.Cofunction) -> bool:
    if f.ufl_element().mapping() != "identity":
        return False
    # |f| has kinks, at which a rule for polynomials would find too little.
    rule = ufl.dx(degree=8 * highest_degree(f.function_space()))
    size = fd.assemble(ufl.sqrt(ufl.inner(f, f)) * rule)
    return size > _RINGING * f.comm.allreduce(float(np.abs(load.dat.data_ro).sum()))


def along_boundaries(
    added: fd.Function, f: fd.Function, sub_domains: Iterable[object]
) -> fd.Function | None:
    """The surplus of boundary values: none on a side where `f` is constant, whatever is inside."""
    V, mesh = f.function_space(), f.function_space().mesh().unique()
    if is_mixed(V) or f.ufl_element() not in ufl.H1:
        return added
    sides = {*sub_domains}
    if "on_boundary" in sides:
        sides |= {*label_values(mesh).get(FACET_LABEL, ())}
    result = added.copy(deepcopy=True)
    for side in sorted((side for side in sides if not isinstance(side, tuple)), key=str):
        if not differ(f.dat.data_ro_with_halos[V.boundary_nodes(side)], f.comm, _ROUND_OFF):
            result.dat.data_with_halos[result.function_space().boundary_nodes(side)] = 0
    return result


def _varies(f: fd.Function) -> bool:
    if is_real(f.function_space()):
        return False
    values, basis = f.dat.data_ro, basis_of(f.ufl_element())
    if basis.mapping != "affine":
        return _largest(f) > 0
    are_labels = basis.degree == 0 and not anywhere(values % 1, f.comm)
    return not are_labels and differ(values, f.comm, _ROUND_OFF)


def _largest(f: fd.Function) -> float:
    return largest(f.dat.data_ro, f.comm)


def _drop_at_jumps(f: fd.Function, added: fd.Function) -> None:
    """Keep the surplus of a discontinuous `f` only where it is a smooth function's samples."""
    comm, vertices = f.comm, fd.FunctionSpace(f.function_space().mesh(), "CG", 1)
    corners, given = cell_nodes(vertices), corner_values(f)

    def summed(values: np.ndarray) -> np.ndarray:
        """At each cell's corners, the sum over all cells round that vertex."""
        total = np.zeros((vertices.node_count, values.shape[2]))
        np.add.at(total, corners, values)
        return share(ghost_forest(vertices), total)[corners]

    def scatter(values: np.ndarray) -> np.ndarray:
        """For each cell, how far the values at each of its vertices lie apart, in squares."""
        deviations = values - summed(values) / summed(np.ones((*corners.shape, 1)))
        return summed(deviations**2).sum(axis=(1, 2))

    before = scatter(np.broadcast_to(given.mean(axis=1, keepdims=True), given.shape))
    after = scatter(given + corner_values(added))
    varies = before > (_ROUND_OFF * _largest(f)) ** 2
    is_smooth = varies & (after < _CLOSED * before)
    sums = comm.allreduce(np.array([after.sum(), before.sum(), is_smooth.sum(), varies.sum()]))
    if sums[0] < _CLOSED * sums[1]:
        return
    is_smooth &= sums[2] >= _LEAST_SMOOTH_SHARE * sums[3]
    added.dat.data[cell_nodes(added.function_space())[~is_smooth]] = 0
