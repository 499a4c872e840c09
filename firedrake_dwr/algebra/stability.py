"""Whether a penalty that was chosen for one degree holds another together."""

from __future__ import annotations

from collections.abc import Mapping

import firedrake as fd
import petsctools
import ufl
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.discretisation import Discretisation, Value
from firedrake_dwr.symbolic.enrichment import is_mixed, is_real
from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.terms import Terms

# The cells' terms count for this much only, as later meshes have cells of other shapes.
_MARGIN = 0.7
# This share of the diagonal keeps a null space from passing for negative.
_SHIFT = 1e-9
_INERTIA = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,
    "mat_mumps_icntl_14": 200,
    "mat_mumps_icntl_24": 1,
}


def needs_penalty(forms: Forms) -> bool:
    """Whether derivatives stand on facets, as in interior penalty methods and Nitsche's."""
    facets = [each for each in forms.jacobian.form.integrals() if each.integral_type() != "cell"]
    nodes = Terms(ufl.Form(facets)).nodes()
    return any(
        isinstance(n, ufl.classes.Grad) and ufl.algorithms.extract_arguments(n) for n in nodes
    )


def unstable_modes(
    discretisation: Discretisation, at: Mapping[str, Value], margin: float = _MARGIN
) -> int:
    """How many eigenvalues of the fields' own symmetric parts have the wrong sign."""
    V, count = discretisation.space, 0
    discretisation.hold(**at)
    integrals = [
        each.reconstruct(margin * each.integrand()) if each.integral_type() == "cell" else each
        for each in discretisation.jacobian.integrals()
    ]
    for index, field in enumerate(V):
        form = ufl.Form(integrals)
        form = ExtractSubBlock().split(form, (index, index)) if is_mixed(V) else form
        if not is_real(field) and isinstance(form, ufl.Form) and form.integrals():
            count += _minority(fd.assemble(form, mat_type="aij").petscmat)
    return count


def _minority(matrix: PETSc.Mat) -> int:
    symmetric = matrix.transpose(PETSc.Mat())
    symmetric.axpy(1.0, matrix)
    diagonal = symmetric.getDiagonal()
    if diagonal.sum() < 0:
        symmetric.scale(-1.0)
    diagonal.abs()
    diagonal.shift(_SHIFT * diagonal.max()[1] or 1.0)
    symmetric.setDiagonal(_SHIFT * diagonal, addv=True)
    symmetric.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp = PETSc.KSP().create(matrix.comm)
    options = petsctools.OptionsManager({"ksp_type": "preonly", **_INERTIA}, "firedrake_dwr_signs_")
    options.set_from_options(ksp)
    ksp.setOperators(symmetric)
    try:
        with options.inserted_options():
            ksp.setUp()
        return ksp.pc.getFactorMatrix().getInertia()[0]
    finally:
        ksp.destroy()
