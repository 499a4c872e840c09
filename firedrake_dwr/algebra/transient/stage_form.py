"""One step as a Firedrake problem, with a copy of the space for each stage as in Irksome."""

from __future__ import annotations

from functools import reduce
from operator import add, mul

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr._backend.solvers import basis_contents
from firedrake_dwr.algebra.context import NULL_SPACES, Basis, System
from firedrake_dwr.algebra.transient.rule import Step
from firedrake_dwr.algebra.transient.scheme import Scheme, Stages, Start
from firedrake_dwr.algebra.vectors import load, values_of
from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.symbolic.enrichment import is_mixed
from firedrake_dwr.symbolic.joined import put_together
from firedrake_dwr.symbolic.rewriting import part_at
from firedrake_dwr.symbolic.tables import like, write
from firedrake_dwr.symbolic.terms import Expr, Terms


class StageForm:
    """The residual of `scheme` as a `system`."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._discretisation = scheme, scheme.operators.discretisation
        V, size = self._discretisation.space, scheme.rule.size
        fields = [fd.FunctionSpace(V.mesh().unique(), field.ufl_element()) for field in V]
        self.space = fd.MixedFunctionSpace(fields * size) if size > 1 else V
        self.U, self._boundary_values = fd.Function(self.space), fd.Function(self.space)
        # What is no integral: point loads, and the jump from another space.
        self.rest, self._before = fd.Cofunction(self.space.dual()), fd.Function(V)
        self._times = [fd.Constant(0.0) for _ in range(size)]
        self._tabled = [
            {each: like(each) for each in self._discretisation.tabled} for _ in range(size)
        ]
        self._point_loads = Terms(points=scheme.operators.forms.residual.points)
        F, compiler = self._residual(), self._discretisation.compiler_parameters
        is_singular = bool(scheme.operators.context.null_vectors)
        equations = self.U, F + self.rest, fd.derivative(F, self.U), self._conditions()
        self.system = System(*equations, {}, compiler, self._keywords, is_singular)

    def hold(self, step: Step, U: Stages, start: Start) -> None:
        scheme, rule = self._scheme, self._scheme.rule
        rest = np.outer(rule.left, scheme.operators.zeros + start.rest)
        for i, at in enumerate(scheme.moments(step)):
            self._times[i].assign(at["now"])
            for holder, copy in self._tabled[i].items():
                write(copy, self._discretisation.tabled[holder](at["now"]))
            loads = self._discretisation.vector(self._point_loads, **at)
            rest[i] += step.length * rule.weights[i] * loads
        self._discretisation.hold(**scheme.at(step, 0))
        load(self._boundary_values, U.ravel())
        load(self.rest, rest.ravel())
        load(self._before, start.value)

    def _conditions(self) -> list[fd.DirichletBC]:
        V, found = self._discretisation.space, []
        for stage in range(self._scheme.rule.size):
            for each in self._discretisation.conditions:
                indices = each.indices
                if self.space is not V:
                    field, *inner = indices if is_mixed(V) else (0, *indices)
                    indices = (stage * len(V) + field, *inner)
                value = part_at(self._boundary_values, indices)
                found.append(each.kind(part_at(self.space, indices), value, each.sub_domain))
        return found

    def _keywords(
        self, parameters: Parameters, transposed: bool = False, **entries: fd.Function
    ) -> Parameters:
        """Those of a Firedrake solver, with each null space once for each stage."""
        keywords = self._scheme.operators.context.keywords(parameters, transposed, **entries)
        return {**keywords, **{name: self._repeated(keywords[name]) for name in NULL_SPACES}}

    def _repeated(self, basis: Basis) -> Basis:
        V, W, size = self._discretisation.space, self.space, self._scheme.rule.size
        if basis is None or W is V:
            return basis
        if is_mixed(V) and isinstance(basis, fd.VectorSpaceBasis):
            vectors, constant = basis_contents(basis)
            rows = [*map(values_of, vectors), *[1 + self._scheme.operators.zeros] * constant]
            copies = [np.kron(unit, row) for unit in np.eye(size) for row in rows]
            whole = fd.VectorSpaceBasis(
                [load(fd.Function(W), each) for each in copies], comm=W.comm
            )
            whole.orthonormalize()
            return whole
        parts = enumerate((list(basis) if is_mixed(V) else [basis]) * size)
        return fd.MixedVectorSpaceBasis(
            W, [each if isinstance(each, fd.VectorSpaceBasis) else W.sub(i) for i, each in parts]
        )

    def _residual(self) -> ufl.Form:
        forms, rule = self._scheme.operators.forms, self._scheme.rule
        rewrite = self._discretisation.rewrite
        u, rate, before = (rewrite(forms.functions[name]) for name in ("u", "rate", "before"))
        test = rewrite(forms.test)
        stages, tests = self._stages(self.U), self._stages(fd.TestFunction(self.space))
        length = forms.clock.step

        def combined(row: np.ndarray, parts: list[Expr]) -> Expr:
            return reduce(add, map(mul, row.tolist(), parts))

        at_start = {u: combined(rule.left, stages), test: combined(rule.left, tests)}
        total = rewrite(forms.jump).replace(at_start | {before: self._before})
        for i, time in enumerate(self._times):
            mapping = {u: stages[i], rate: combined(rule.slopes[i], stages) / length}
            mapping |= {test: tests[i], forms.clock.now: time, **self._tabled[i]}
            inside = rewrite(Terms(forms.residual.form)).replace(mapping)
            total += inside.times(float(rule.weights[i]) * length)
        return total.form

    def _stages(self, whole: Expr) -> list[Expr]:
        V = self._discretisation.space
        if self.space is V:
            return [whole]
        fields, count = ufl.split(whole), len(V)
        return [
            put_together(fields[i : i + count], self._before) for i in range(0, len(fields), count)
        ]
