"""The regions between which a form's solution may have a kink."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_dwr.meshes.common.cells import cell_values
from firedrake_dwr.meshes.common.entities import Entities
from firedrake_dwr.meshes.common.exchange import differ, largest
from firedrake_dwr.meshes.common.labels import CELL_LABEL
from firedrake_dwr.symbolic.enrichment import Space, is_real
from firedrake_dwr.weights.recovery.patches import Patches


class Materials:
    """Names each cell's material by a number that is the same on every rank.

    `by_label` tells apart the cell labels that `form` integrates over. `names` also tells apart
    the values of its piecewise constant data. Either is None where there is only one material.
    """

    def __init__(self, V: Space, form: ufl.Form | None) -> None:
        self._mesh = mesh = V.mesh().unique()
        form, entities = ufl.Form([]) if form is None else form, Entities(mesh)
        cells = entities.of_cells(-1)[:, 0]
        labelled = [entities.labelled(CELL_LABEL, k)[cells].astype(int) for k in _labels(form)]
        data = _piecewise_constants(form, V)
        values = [column for function in data for column in self._rounded_values(function)]
        varying = [column for column in values if differ(column[:, None], mesh.comm)]
        self.by_label = _hashed([each for each in labelled if differ(each[:, None], mesh.comm)])
        self.has_jumps = bool(varying)
        self.names = _hashed(varying + ([] if self.by_label is None else [self.by_label]))
        self.patches = Patches(mesh, self.names)

    def merged(self, thin: np.ndarray) -> Patches:
        """The patches if the cells in the mask `thin` differ by their labels alone."""
        assert self.names is not None
        names = np.where(thin, 0 if self.by_label is None else self.by_label, self.names)
        return Patches(self._mesh, names)

    def _rounded_values(self, function: fd.Function) -> Iterator[np.ndarray]:
        """Each component to seven digits, so that round-off is not taken for a jump."""
        for values in cell_values(function)[:, 0].T:
            scaled = values / (largest(values, self._mesh.comm) or 1.0)
            rounded = np.where(abs(scaled) < 1e-14, 0, scaled).astype(np.float32)
            yield rounded.view(np.int32).astype(np.int64)


def _labels(form: ufl.Form) -> list[int]:
    labels: set[object] = set()
    for integral in form.integrals_by_type("cell"):
        named = integral.subdomain_id()
        labels.update(named if isinstance(named, tuple) else [named])
    return sorted(int(label) for label in labels if isinstance(label, Integral))


def _piecewise_constants(form: ufl.Form, V: Space) -> Iterator[fd.Function]:
    """The form's DG0 coefficients, and the conditions in it that compare given data."""
    mesh = V.mesh().unique()
    unknowns = [function for function in form.coefficients() if function.function_space() == V]
    for function in form.coefficients():
        if isinstance(function, fd.Function) and function not in unknowns:
            for field in function.subfunctions:
                space = field.function_space()
                if _is_piecewise_constant(space) and space.mesh().topology is mesh.topology:
                    yield field

    def is_given(terminal: ufl.core.terminal.Terminal) -> bool:
        if isinstance(terminal, ufl.classes.GeometricQuantity):
            return isinstance(terminal, ufl.SpatialCoordinate)
        return not isinstance(terminal, ufl.Argument) and terminal not in unknowns

    switches = set()
    for integral in form.integrals_by_type("cell"):
        for node in extract_type(integral.integrand(), ufl.classes.Conditional):
            terminals = list(traverse_unique_terminals(node.ufl_operands[0]))
            moves = any(isinstance(terminal, ufl.SpatialCoordinate) for terminal in terminals)
            if moves and all(map(is_given, terminals)):
                switches.add(ufl.conditional(node.ufl_operands[0], 1.0, 0.0))
    if switches:
        # Every rank must list them in one order.
        vector = ufl.as_vector(ufl.sorting.sorted_expr(switches))
        space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(switches))
        yield fd.Function(space).interpolate(vector)


def _is_piecewise_constant(V: Space) -> bool:
    element = V.ufl_element()
    return not is_real(V) and element.embedded_superdegree == 0 and V.cell_node_list.shape[1] == 1


def _hashed(columns: list[np.ndarray]) -> np.ndarray | None:
    """A non-negative 62-bit number for each row."""
    if not columns:
        return None
    state = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        state = (state + column.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(29)
    return (state >> np.uint64(2)).astype(np.int64)
