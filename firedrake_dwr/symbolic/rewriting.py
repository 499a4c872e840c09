"""Expressions and forms, rewritten on another mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import firedrake as fd
import ufl
from ufl.corealg.map_dag import map_expr_dag

from firedrake_dwr._backend.objects import cell_sizes_if_made, subspace_parts
from firedrake_dwr.symbolic.enrichment import Space, is_mixed
from firedrake_dwr.symbolic.terms import Expr, Terms


def space_on(V: Space, mesh: fd.MeshGeometry) -> Space:
    """The unrestricted space on `mesh` with the elements and names of `V`."""
    fields = [fd.FunctionSpace(mesh, field.ufl_element(), name=field.name) for field in V]
    return fd.MixedFunctionSpace(fields, name=V.name) if is_mixed(V) else fields[0]


def part_at(whole: Space | fd.Function, indices: Sequence[int]) -> Space | fd.Function:
    """Follow ``sub`` down these `indices`."""
    return reduce(lambda part, index: part.sub(index), indices, whole)


def alias_on(function: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    """A new function with the same data, on a mesh of the same topology."""
    return fd.Function(space_on(function.function_space(), mesh), function.dat, function.name())


def parts_as_expressions(u: fd.Function) -> dict[fd.Function, Expr]:
    """Map each ``u.sub(i)``, which UFL takes for an unrelated function, to its piece of `u`."""
    V = u.function_space()
    fields = dict(zip(u.subfunctions, ufl.split(u) if is_mixed(V) else [u], strict=True))
    mapping = dict(fields)
    for part, expression in [*fields.items(), *([] if is_mixed(V) else [(u, u)])]:
        shape = part.function_space().shape
        if shape and part.ufl_shape == shape:
            indices = ufl.permutation.compute_indices(shape)
            for component, index in zip(subspace_parts(part), indices, strict=True):
                mapping[component] = expression[index]
    return mapping


class Rewriter:
    """Moves UFL from the `source` mesh to the `target`.

    ``carry(function)`` supplies a function's counterpart, unless `functions` has it already.
    """

    def __init__(
        self,
        source: fd.MeshGeometry,
        target: fd.MeshGeometry,
        carry: Callable[[fd.Function], fd.Function],
    ) -> None:
        self.source = source
        self.target = target
        self.functions: dict[Expr, Expr] = {}
        self._carry = carry
        self.spaces: dict[Space, Space] = {}

    def __call__(self, original: Any) -> Any:
        if isinstance(original, Terms):
            return Terms(self(original.form), tuple((self(e), x) for e, x in original.points))
        if isinstance(original, ufl.Form):
            return ufl.Form([self._integral(integral) for integral in original.integrals()])
        if isinstance(original, Expr):
            return map_expr_dag(self._node, original, compress=False)
        return original

    def copy(self) -> Rewriter:
        other = Rewriter(self.source, self.target, self._carry)
        other.functions, other.spaces = dict(self.functions), dict(self.spaces)
        return other

    def space(self, V: Space) -> Space:
        if V not in self.spaces:
            self.spaces[V] = space_on(V, self.target)
        return self.spaces[V]

    def _integral(self, integral: ufl.Integral) -> ufl.Integral:
        self._check_mesh(integral.ufl_domain())
        return integral.reconstruct(self(integral.integrand()), domain=self.target)

    def _node(self, node: Expr, *operands: Expr) -> Expr:
        if operands:
            return node._ufl_expr_reconstruct_(*operands)
        if isinstance(node, fd.Function):
            if node not in self.functions:
                self.functions[node] = self._function(node)
            return self.functions[node]
        if isinstance(node, ufl.Argument):
            return fd.Argument(self.space(node.ufl_function_space()), node.number(), node.part())
        if isinstance(node, ufl.classes.GeometricQuantity):
            self._check_mesh(ufl.domain.extract_unique_domain(node))
            return self.functions.get(node, type(node)(self.target))
        return node

    def _function(self, function: fd.Function) -> fd.Function:
        if function is self.source.coordinates:
            return self.target.coordinates
        if function is cell_sizes_if_made(self.source):
            return self.target.cell_sizes
        V = function.function_space()
        self._check_mesh(V.mesh().unique())
        if any(field.boundary_set for field in V):
            function = fd.Function(space_on(V, self.source)).assign(function)
        return self._carry(function)

    def _check_mesh(self, mesh: fd.MeshGeometry) -> None:
        if mesh is not self.source:
            raise ValueError(
                "An expression lives on another mesh than the problem's. Several meshes are not "
                "supported: interpolate its functions onto the problem's mesh."
            )
