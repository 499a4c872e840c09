"""The forms of one space on one mesh, as maps between vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import FormAssembler, ParloopFormAssembler, get_assembler
from firedrake.petsc import PETSc
from pyop2 import op2

from firedrake_dwr.algebra.matrices import matrix_type, monolithic
from firedrake_dwr.algebra.points import Points
from firedrake_dwr.algebra.vectors import Vector, dot, load, values_of
from firedrake_dwr.symbolic.enrichment import is_mixed
from firedrake_dwr.symbolic.forms import Forms
from firedrake_dwr.symbolic.problem import Condition
from firedrake_dwr.symbolic.reactions import Lift, expanded
from firedrake_dwr.symbolic.rewriting import Rewriter, part_at
from firedrake_dwr.symbolic.terms import Expr, Terms


class Discretisation:
    """The templates `forms` on the mesh that `rewrite` leads to.

    Vectors are copied into four fixed functions before each assembly, so that one kernel and one
    parallel loop serve every state. Residuals keep their rows on Dirichlet nodes.
    """

    def __init__(
        self,
        forms: Forms,
        conditions: Sequence[Condition],
        rewrite: Rewriter,
        points: Points,
        compiler_parameters: dict[str, Any],
    ) -> None:
        self.forms = forms
        self.rewrite = rewrite
        self.compiler_parameters = compiler_parameters
        self.mesh = rewrite.target
        self.comm = self.mesh.comm
        self.space = rewrite.space(forms.space)
        self._points = points
        self._assemblers: dict[Terms, list[Callable[[], Any]]] = {}
        # A condition's value that holds u means the user's data, not the unknown.
        self.rewrite_data = rewrite.copy()
        self.conditions = conditions
        self.bcs = [self.evaluated(condition) for condition in conditions]
        # A form's signature, and so its kernel, depends on the order in which these are made.
        self.u, self._z, self._e, self._e_star = (fd.Function(self.space) for _ in range(4))
        rewrite.functions.update(
            {forms.u: self.u, forms.z: self._z, forms.e: self._e, forms.e_star: self._e_star}
        )
        self._zeros = values_of(self.u)
        self.free = self.off(self.bcs)
        self._boundary_values = self._values_on(self.bcs)
        #: The test function φ of each atom that is a reaction F(u; φ).
        self.lifts = {
            k: self.shares_of(lift) * self.on_boundary([self.condition_of(lift)])
            for k, lift in forms.lifts.items()
        }

    def constrained(self, u: Vector) -> Vector:
        """`u` with its Dirichlet values."""
        return self.free * u + self._boundary_values

    def function(self, values: Vector, name: str | None = None) -> fd.Function:
        return load(fd.Function(self.space, name=name), values)

    def residual(self, u: Vector) -> Vector:
        self._load(u)
        return self._zeros + self._assemble(self.forms.residual, self.compiler_parameters)

    def action(self, u: Vector, e: Vector) -> Vector:
        """F′(u) e."""
        self._load(u, e=e)
        return self._zeros + self._assemble(self.forms.action, self.compiler_parameters)

    def transposed_action(self, u: Vector, z: Vector) -> Vector:
        """F′(u)ᵀ z."""
        self._load(u, z)
        return self._zeros + self._assemble(self.forms.transposed_action, self.compiler_parameters)

    def jacobian_matrix(self, u: Vector) -> PETSc.Mat:
        """F′(u), with the identity's rows on Dirichlet nodes."""
        self._load(u)
        parameters = {"form_compiler_parameters": self.compiler_parameters}
        return fd.assemble(
            self.jacobian, bcs=self.bcs, **parameters, **matrix_type(self.space)
        ).petscmat

    def matrix(self, factors: np.ndarray) -> PETSc.Mat:
        """The Jacobian of a linear problem for these `factors`, without its conditions."""
        self._load(self._zeros, factors=factors)
        parameters = {"form_compiler_parameters": self.compiler_parameters}
        matrix = fd.assemble(self.jacobian, **parameters, **matrix_type(self.space)).petscmat
        return monolithic(matrix) if matrix.getType() == "nest" else matrix

    def diagonal(self, u: Vector) -> Vector:
        """The diagonal of F′(u), with ones on Dirichlet nodes."""
        self._load(u)
        assemble = partial(fd.assemble, form_compiler_parameters=self.compiler_parameters)
        if any(each.integral_type().startswith("interior") for each in self.jacobian.integrals()):
            # TSFC has no diagonal kernel for interior facets.
            diagonal = assemble(self.jacobian, mat_type="aij").petscmat.getDiagonal().array_r
        else:
            diagonal = values_of(assemble(self.jacobian, diagonal=True))
        return np.where(self.free, diagonal, 1.0)

    @cached_property
    def jacobian(self) -> ufl.Form:
        """The true derivative at `self.u`."""
        return self.rewrite(self.forms.jacobian.form)

    def atom_values(self, u: Vector, residual: Callable[[], Vector]) -> np.ndarray:
        self._load(u)
        values = np.array([self._assemble(atom) for atom in self.forms.atoms], dtype=float)
        for k, lift in self.lifts.items():
            values[k] = dot(residual(), lift, self.comm)
        return values

    def goal_derivative(self, u: Vector, factors: np.ndarray) -> Vector:
        """Σₖ cₖ Jₖ′(u), where the cₖ are the `factors`."""
        self._load(u, factors=factors)
        result = self._zeros + self._assemble(self.forms.goal_derivative)
        return result + self.transposed_action(u, self.lifted(factors)) if self.lifts else result

    def lifted(self, factors: np.ndarray) -> Vector:
        """Σₖ cₖ φₖ. Less this, the adjoint is smooth, and has the reactions' boundary values."""
        return sum((factors[k] * lift for k, lift in self.lifts.items()), self._zeros)

    def shares_of(self, lift: Lift) -> Vector:
        """1 on Dirichlet nodes, but ½ on those of other boundaries than the lift's."""
        own, others = expanded(lift.labels, self.mesh), []
        for each in () if "on_boundary" in own else self.conditions:
            if not each.pins:
                labels = sorted(
                    expanded(each.sub_domain, self.mesh) - {"on_boundary", *own}, key=str
                )
                others += [fd.DirichletBC(part_at(self.space, each.indices), 0, k) for k in labels]
        return (1 - self.free) * (1 + self.off(others)) / 2

    def condition_of(self, lift: Lift) -> Condition:
        return Condition((lift.field,) if is_mixed(self.space) else (), lift.direction, lift.labels)

    def discretisation_density(
        self, u: Vector, z: Vector, e: Vector, e_star: Vector, factors: np.ndarray
    ) -> Vector:
        self._load(u, z, e, e_star, factors)
        return self._assemble(self.forms.discretisation_density, self.compiler_parameters)

    def remainder_density(
        self, u: Vector, z: Vector, e: Vector, e_star: Vector, factors: np.ndarray, sign: int
    ) -> Vector:
        self._load(u, z, e, e_star, factors)
        self.forms.sign.assign(sign)
        return self._assemble(self.forms.remainder_density, self.compiler_parameters)

    def cell_lagrangian(self, u: Vector, z: Vector, factors: np.ndarray) -> Vector:
        self._load(u, z, factors=factors)
        residual, *goals = self.forms.cell_lagrangian
        return sum(map(self._assemble, goals), self._assemble(residual, self.compiler_parameters))

    def load_pair(self, u: Vector, z: Vector, factors: np.ndarray) -> None:
        """Set what the Lagrangian holds, for `assembled`."""
        self._load(u, z, factors=factors)

    def evaluate(self, template: Terms, u: Vector, z: Vector, factors: np.ndarray) -> Vector:
        """Any 1-form that was derived from the Lagrangian."""
        self._load(u, z, factors=factors)
        return self._assemble(template, self.compiler_parameters)

    def value_of(self, template: Terms, is_goal: bool = False) -> Any:
        """Any template, for the values that its functions hold now."""
        return self._assemble(template, None if is_goal else self.compiler_parameters)

    def boundary_change(self, values: Sequence[Expr]) -> Vector:
        """By how much other `values` in the same conditions differ from the present ones."""
        changed = [c._replace(value=v) for c, v in zip(self.conditions, values, strict=True)]
        return self.on_boundary(changed) - self._boundary_values

    def on_boundary(self, conditions: Sequence[Condition]) -> Vector:
        """The values that `conditions` give their nodes, and zero elsewhere."""
        return self._values_on([self.evaluated(condition) for condition in conditions])

    def assembled(self, terms: Terms) -> Any:
        """Terms that are on this mesh already."""
        return sum(piece() for piece in self._pieces(terms, self.compiler_parameters))

    def point_loads(self) -> fd.Cofunction | None:
        """The part of the residual that is no integral."""
        if not self.forms.residual.points:
            return None
        values = self._assemble(Terms(points=self.forms.residual.points))
        return load(fd.Cofunction(self.space.dual()), values)

    def loops(self, *templates: Terms) -> Iterator[op2.Parloop]:
        """Those that assemble the goals, their derivative and these `templates`."""
        goals = [(each, None) for each in (*self.forms.atoms, self.forms.goal_derivative)]
        others = [(each, self.compiler_parameters) for each in templates]
        for template, parameters in others + goals:
            for piece in self._pieces_of(template, parameters):
                yield from piece.loops() if isinstance(piece, _FormAssembler) else ()

    def jacobian_loops(self) -> Sequence[op2.Parloop]:
        """Those of `jacobian_matrix`. They cost a matrix."""
        parameters = {"form_compiler_parameters": self.compiler_parameters}
        assembler = get_assembler(
            self.jacobian, bcs=self.bcs, **parameters, **matrix_type(self.space)
        )
        return _loops_of(assembler)

    def off(self, bcs: Sequence[fd.DirichletBC]) -> Vector:
        """Ones, but zeros on the nodes of `bcs`."""
        load(self._e, self._zeros + 1)
        for bc in bcs:
            bc.zero(self._e)
        return values_of(self._e)

    def _values_on(self, bcs: Sequence[fd.DirichletBC]) -> Vector:
        load(self._e, self._zeros)
        for bc in bcs:
            bc.apply(self._e)
        return values_of(self._e)

    def _load(
        self,
        u: Vector,
        z: Vector | None = None,
        e: Vector | None = None,
        e_star: Vector | None = None,
        factors: np.ndarray | None = None,
    ) -> None:
        if self.lifts and z is not None and factors is not None:
            # A reaction's term of the Lagrangian is F(u; φ), which joins −F(u; z).
            z = z - self.lifted(factors)
        for function, values in ((self.u, u), (self._z, z), (self._e, e), (self._e_star, e_star)):
            if values is not None:
                load(function, values)
        for constant, factor in zip(
            self.forms.factors, () if factors is None else factors, strict=False
        ):
            constant.assign(factor)

    def _assemble(self, template: Terms, parameters: dict[str, Any] | None = None) -> Any:
        return sum(piece() for piece in self._pieces_of(template, parameters))

    def _pieces_of(
        self, template: Terms, parameters: dict[str, Any] | None
    ) -> list[Callable[[], Any]]:
        if template not in self._assemblers:
            self._assemblers[template] = self._pieces(self.rewrite(template), parameters)
        return self._assemblers[template]

    def _pieces(self, terms: Terms, parameters: dict[str, Any] | None) -> list[Callable[[], Any]]:
        pieces = [self._points.assembler(*point) for point in terms.points]
        return pieces + ([_FormAssembler(terms.form, parameters)] if terms.form.integrals() else [])

    def evaluated(self, condition: Condition) -> fd.DirichletBC:
        """The condition with its value interpolated here, once."""
        V = part_at(self.space, condition.indices)
        value = self.rewrite_data(condition.value)
        if isinstance(value, ufl.classes.Zero):
            return condition.kind(V, 0, condition.sub_domain)
        if isinstance(value, ufl.classes.ScalarValue):
            return condition.kind(V, float(value), condition.sub_domain)
        if (
            V.ufl_element().family() in ("Lagrange", "Q")
            and (uniform := _constant(value)) is not None
        ):
            # Interpolation would compile a kernel.
            return condition.kind(V, fd.Function(V).assign(uniform), condition.sub_domain)
        # Firedrake interpolates an expression, but refuses a bare function of another space.
        expression = ufl.variable(value) if isinstance(value, fd.Function) else value
        bc = condition.kind(V, expression, condition.sub_domain)
        bc.set_value(bc.function_arg)
        return bc


class _FormAssembler:
    """Call it for the number or the vector."""

    def __init__(self, form: ufl.Form, parameters: dict[str, Any] | None) -> None:
        self._assembler = get_assembler(
            form, form_compiler_parameters=parameters or {}, is_base_form_preprocessed=True
        )
        self._tensor = self._assembler.allocate() if form.arguments() else None

    def __call__(self) -> Any:
        if self._tensor is None:
            return float(self._assembler.assemble())
        return values_of(self._assembler.assemble(tensor=self._tensor))

    def loops(self) -> Sequence[op2.Parloop]:
        return _loops_of(self._assembler, self._tensor)


def _constant(value: Expr) -> fd.Constant | None:
    """`value`, if it is a constant or a vector of numbers."""
    if isinstance(value, ufl.classes.ListTensor) and len(value.ufl_shape) == 1:
        entries = value.ufl_operands
        if all(isinstance(each, ufl.classes.ScalarValue | ufl.classes.Zero) for each in entries):
            return fd.Constant([float(each) for each in entries])
    return value if isinstance(value, fd.Constant) else None


def _loops_of(assembler: FormAssembler, tensor: Any = None) -> Sequence[op2.Parloop]:
    if not isinstance(assembler, ParloopFormAssembler):
        return ()
    return assembler.parloops(assembler.allocate() if tensor is None else tensor)
