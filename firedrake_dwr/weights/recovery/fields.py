"""Recovery of a whole function, one scalar component at a time."""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from firedrake_dwr._backend.meshes import ghost_forest
from firedrake_dwr.meshes.common.basis import without_copies
from firedrake_dwr.meshes.common.exchange import share
from firedrake_dwr.symbolic.enrichment import Space, is_real
from firedrake_dwr.weights.recovery.elements import family_name, is_lagrange, recoverable_part
from firedrake_dwr.weights.recovery.least_squares import PatchFit
from firedrake_dwr.weights.recovery.materials import Materials
from firedrake_dwr.weights.recovery.siblings import SiblingInterpolation, check_siblings


def check_recovery(V: Space, V2: Space, method: str) -> None:
    """Raise if `method` is unknown, or cannot work from `V` to its enriched space `V2`."""
    if not isinstance(method, str) or method not in ("least_squares", "siblings"):
        raise ValueError(f"recovery must be 'least_squares' or 'siblings', not {method!r}.")
    if method == "siblings":
        check_siblings([field for _, field, _ in _enriched_fields(V, V2)])


def unsupported_families(V: Space, V2: Space) -> tuple[str, ...]:
    """Those of the fields of `V` that cannot be recovered in `V2`."""
    fields = (low for _, low, high in _enriched_fields(V, V2) if not _is_recoverable(low, high))
    return tuple(dict.fromkeys(family_name(field.ufl_element()) for field in fields))


def _is_recoverable(field: Space, enriched: Space) -> bool:
    return all(recoverable_part(space.ufl_element()) for space in (field, enriched))


class Recovery:
    """Recovers functions of `V` in the enriched space `V2`, on one mesh.

    `V2` may live on another geometry of the same topology. Patches stop at the material
    interfaces of `form`. The fields of the families in `unsupported` get no surplus.

    Recovery keeps the degrees of freedom of `V`. If `needs_nodal_errors`, their errors carry
    most of a goal's, and the caller must correct them before reading a goal off the result.
    """

    @PETSc.Log.EventDecorator("DWRRecoverySetUp")
    def __init__(
        self, V: Space, V2: Space, *, method: str = "least_squares", form: ufl.Form | None = None
    ) -> None:
        check_recovery(V, V2, method)
        fields = [entry for entry in _enriched_fields(V, V2) if _is_recoverable(*entry[1:])]
        self.unsupported = unsupported_families(V, V2)
        self.needs_nodal_errors = not all(is_lagrange(entry[1].ufl_element()) for entry in fields)
        materials = Materials(V, form) if fields and method == "least_squares" else None
        shared: dict[tuple, _ScalarRecovery] = {}
        self._fields: dict[int, _ScalarRecovery] = {}
        for index, field, enriched in fields:
            key = (without_copies(field.ufl_element()), without_copies(enriched.ufl_element()))
            if key not in shared:
                shared[key] = _ScalarRecovery(field, enriched, materials)
            self._fields[index] = shared[key]

    @PETSc.Log.EventDecorator("DWRRecover")
    def add_surplus(self, u: fd.Function, u2: fd.Function) -> None:
        """Add the higher-order surplus of `u` to `u2`, which already holds `u`."""
        for index, recovery in self._fields.items():
            source, target = u.subfunctions[index], u2.subfunctions[index]
            copies = source.function_space().block_size
            values = source.dat.data_ro_with_halos.reshape(-1, copies)
            enriched_values = target.dat.data.reshape(-1, copies)
            for given, enriched in zip(values.T, enriched_values.T, strict=True):
                enriched += recovery.surplus(given)[: len(enriched)]


class _ScalarRecovery:
    """Averages the surplus over the cells that share a node. They differ only on interfaces."""

    def __init__(self, V: Space, V2: Space, materials: Materials | None) -> None:
        self._method = PatchFit(V, V2, materials) if materials else SiblingInterpolation(V, V2)
        self._forest = ghost_forest(V2)
        visits = np.bincount(self._method.enriched_nodes.ravel(), minlength=V2.node_count)
        self._visits = np.maximum(share(self._forest, visits), 1.0)

    def surplus(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros(len(self._visits))
        self._method.sum_surplus(values, total)
        return share(self._forest, total) / self._visits


def _enriched_fields(V: Space, V2: Space) -> Iterator[tuple[int, Space, Space]]:
    for index, (field, enriched) in enumerate(zip(V, V2, strict=True)):
        if not is_real(field) and field.ufl_element() != enriched.ufl_element():
            yield index, field, enriched
