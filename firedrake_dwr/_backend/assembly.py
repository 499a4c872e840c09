"""Firedrake's assemblers, kept between calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from pyop2 import op2


class Assembler:
    """Call it for the number or the cofunction. That, or its `matrix`, is always the same one."""

    def __init__(
        self, form: ufl.Form, parameters: Mapping[str, object], **keywords: object
    ) -> None:
        self._assembler = get_assembler(
            form, form_compiler_parameters=parameters, is_base_form_preprocessed=True, **keywords
        )
        self._tensor = self._assembler.allocate() if form.arguments() else None

    def __call__(self) -> float | fd.Cofunction:
        return self._assembler.assemble(tensor=self._tensor)

    def matrix(self) -> PETSc.Mat:
        return self._assembler.assemble(tensor=self._tensor).petscmat


def repeatable(interpolation: fd.Interpolate) -> Callable[[], fd.Function | fd.Cofunction]:
    """A function that assembles it into one result, without building its loop each time."""
    return fd.get_interpolator(interpolation)._get_callable()


def cells_touching(V: fd.FunctionSpace, nodes: np.ndarray) -> op2.Subset | None:
    """The cells that have one of these `nodes`, or None for all, as ``interpolate`` takes them."""
    if (mesh := V.mesh()).extruded:
        return None
    touches = np.isin(V.cell_node_map().values_with_halo, nodes).any(axis=1)
    return op2.Subset(mesh.cell_set, np.flatnonzero(touches))
