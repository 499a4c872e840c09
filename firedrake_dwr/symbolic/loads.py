"""Assembled loads in a residual, as integrals that any mesh can take."""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
import ufl

from firedrake_dwr.symbolic.enrichment import Space, is_real
from firedrake_dwr.symbolic.quadrature import highest_degree
from firedrake_dwr.symbolic.terms import Expr

_MASS_SOLVER = {"ksp_type": "cg", "pc_type": "bjacobi", "ksp_rtol": 1e-13, "mat_type": "aij"}


def summands(
    form: ufl.BaseForm, label: str, weight: Expr | float = 1
) -> Iterator[tuple[ufl.Form | fd.Cofunction, Expr | float]]:
    """The forms and the cofunctions that `form` adds up, each with its weight."""
    if isinstance(form, ufl.Form | fd.Cofunction):
        yield form, weight
    elif isinstance(form, ufl.FormSum):
        for component, inner in zip(form.components(), form.weights(), strict=True):
            yield from summands(component, label, weight * inner)
    elif isinstance(form, ufl.Interpolate) and _is_restriction(form):
        yield from summands(form.argument_slots()[0], label, weight)
    elif not isinstance(form, ufl.ZeroBaseForm):
        raise TypeError(
            f"{label} holds a {type(form).__name__}, but must be made of integrals and assembled "
            "loads. A matrix or a Slate tensor exists on one space only: pass the form that it "
            "came from. Assemble an interpolate() first."
        )


def _is_restriction(form: ufl.Interpolate) -> bool:
    """Whether ``restrict=True`` made this from the user's residual."""
    (operand,) = form.ufl_operands
    return isinstance(operand, fd.Argument) and any(
        V.boundary_set for V in operand.function_space()
    )


def load_measure(V: Space) -> ufl.Measure:
    """The rule under which a `density` gives back its load exactly."""
    return fd.dx(V.mesh().unique(), degree=2 * highest_degree(V))


def density(load: fd.Cofunction, result: fd.Function) -> fd.Function:
    """Make `result` the function f with ∫ f·v = load(v) for every v of its space."""
    measure = load_measure(result.function_space())
    for source, target in zip(load.subfunctions, result.subfunctions, strict=True):
        V = target.function_space()
        if is_real(V):
            target.dat.data[:] = source.dat.data_ro / fd.assemble(1 * measure)
            continue
        V = fd.FunctionSpace(V.mesh(), V.ufl_element())
        mass = ufl.inner(fd.TrialFunction(V), fd.TestFunction(V)) * measure
        solution, rhs = (
            fd.Function(V),
            fd.Cofunction(V.dual(), val=source.dat.data_ro_with_halos.copy()),
        )
        fd.solve(mass == rhs, solution, solver_parameters=_MASS_SOLVER)
        target.dat.data[:] = solution.dat.data_ro
    return result
