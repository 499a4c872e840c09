"""The keyword ``data``: what the problem's functions stand for, on every mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from firedrake_dwr.collective import collectively
from firedrake_dwr.symbolic.enrichment import Space, enrich, is_real
from firedrake_dwr.symbolic.goals import Goal, as_load
from firedrake_dwr.symbolic.quadrature import highest_degree
from firedrake_dwr.symbolic.rewriting import parts_as_expressions, space_on
from firedrake_dwr.symbolic.terms import Expr, Terms

Datum: TypeAlias = fd.Function | fd.Cofunction
Meaning: TypeAlias = Expr | float | ufl.Form | Goal | Callable[[Space], fd.Function] | None
Meanings: TypeAlias = Mapping[Datum, Meaning]


def finer_space(V: Space, is_one_sided: bool = False) -> Space:
    """The space that shows what data in `V` lacks.

    A constant's slope averages out over its cell, and matters no more than its curvature. A fit
    that `is_one_sided`, at a boundary, finds the curvature further inside unless that may vary.
    """
    if all(map(is_real, V)):
        return V
    return enrich(V, [2 if highest_degree(field) <= is_one_sided else 1 for field in V])


class Data:
    """The meanings that were `given` for the data of a problem whose unknown is `u`.

    The unknown is data too where a Dirichlet condition takes its values.
    """

    def __init__(self, given: Meanings | None, u: fd.Function) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"data must be a dictionary such as {{f: sin(x)}}, not {given!r}.")
        self._u, self._mesh = u, u.function_space().mesh().unique()
        self.declared = dict(given or {})
        #: The functions that each mesh asks the user for.
        self.samplers: dict[fd.Function, Callable[[Space], fd.Function]] = {}
        self.loads: dict[fd.Cofunction, Terms] = {}
        self._expressions: dict[fd.Function, Expr] = {}
        self._parts: dict[fd.Function, Expr] = {}
        self._met: set[Datum] = set()
        for function, meaning in self.declared.items():
            if not isinstance(function, fd.Function | fd.Cofunction):
                raise TypeError(
                    "A key of data must be a Function or a Cofunction of the problem, not "
                    f"{function!r}."
                )
            if isinstance(function, fd.Cofunction):
                self._read_load(function, meaning)
            else:
                self._read(function, meaning)

    def substituted(self, terms: Terms, is_condition: bool = False) -> Terms:
        """`terms` with each function that stands for an expression replaced by that."""
        if not self.declared:
            return terms
        own = () if is_condition else (self._u, *parts_as_expressions(self._u))
        for _ in range(len(self.declared) + 1):
            for mapping in (self._parts, self._expressions):
                held: set[fd.Function] = set(terms.nodes()).difference(own)
                self._met |= held & self.declared.keys()
                if used := {key: mapping[key] for key in held & mapping.keys()}:
                    terms = terms.replace(used).map(lambda term, _: expand_derivatives(term))
            if not used:
                return terms
        raise ValueError(
            f"data gives {next(iter(used)).name()!r} a meaning that leads back to itself. Write "
            "the expression that it was interpolated from."
        )

    def meaning_of(self, x: ufl.Form | Expr) -> ufl.Form | Expr:
        """One of the user's forms or expressions, `substituted`."""
        if isinstance(x, ufl.Form):
            return self.substituted(Terms(x)).form
        points = self.substituted(Terms.of(x)).points
        return points[0][0] if points else ufl.zero(x.ufl_shape)

    def load(self, cofunction: fd.Cofunction) -> Terms | None:
        """What a load stands for, if that was said."""
        self._met.add(cofunction)
        return self.loads.get(cofunction)

    def original(self, value: Expr) -> Expr:
        """The function of which ``restrict=True`` made this boundary `value` a copy, if known."""
        if not (isinstance(value, fd.Function) and value.function_space().boundary_set):
            return value
        for function in self.declared:
            if isinstance(function, fd.Function) and function.ufl_element() == value.ufl_element():
                copy = fd.Function(value.function_space()).assign(function)
                is_equal = np.allclose(copy.dat.data_ro, value.dat.data_ro, rtol=1e-12, atol=1e-14)
                if value.comm.allreduce(is_equal, MPI.LAND):
                    return function
        return value

    def check_all_met(self) -> None:
        for function in self.declared:
            if function not in self._met:
                raise ValueError(
                    f"data names {function.name()!r}, which is no data of the problem, its "
                    "conditions or its goal. Name the very Function that the form holds."
                )

    def sample(
        self, function: fd.Function, mesh: fd.MeshGeometry, added: int, finer: bool
    ) -> fd.Function:
        """Ask for `function` on `mesh`, with degrees `added`, and `finer` yet if asked."""
        V = space_on(function.function_space(), mesh)
        V = enrich(V, added) if added else V
        V = finer_space(V) if finer else V
        result = collectively(lambda: self.samplers[function](V), mesh.comm)
        if not (isinstance(result, fd.Function) and result.function_space() == V):
            raise TypeError(
                f"{_label(function)} must return a Function in the space that it is given, as "
                f"Function(V).interpolate(...) does, but it returned {result!r}."
            )
        is_finite = all(np.isfinite(dat.data_ro).all() for dat in result.dat)
        if not mesh.comm.allreduce(is_finite, MPI.LAND):
            raise ValueError(f"{_label(function)} returned values that are not finite.")
        return result

    def _read(self, function: fd.Function, meaning: Meaning) -> None:
        self._parts |= {
            k: v for k, v in parts_as_expressions(function).items() if k is not function
        }
        if meaning is None:
            return
        if callable(meaning) and not isinstance(meaning, Expr | ufl.BaseForm):
            self.samplers[function] = meaning
            return
        try:
            is_list = isinstance(meaning, list | tuple | np.ndarray)
            expression = ufl.as_tensor(meaning) if is_list else ufl.as_ufl(meaning)
        except (TypeError, ValueError):
            expression = None
        if not isinstance(expression, Expr) or ufl.algorithms.extract_arguments(expression):
            raise TypeError(
                f"{_label(function)} must be a UFL expression, a function from a function space "
                f"to a Function, or None, not a {type(meaning).__name__}."
            )
        if expression.ufl_shape != function.ufl_shape:
            raise ValueError(
                f"{_label(function)} has the shape {expression.ufl_shape}, but the Function has "
                f"{function.ufl_shape}."
            )
        self._check_is_data(function, Terms.of(expression))
        if self._mesh in ufl.domain.extract_domains(expression):
            self._expressions[function] = expression
        else:
            # A constant has no mesh to differentiate on, and another mesh's function no place here.
            self.samplers[function] = partial(_interpolated, expression)

    def _read_load(self, load: fd.Cofunction, meaning: Meaning) -> None:
        if meaning is None:
            return
        terms = as_load(meaning) if isinstance(meaning, Goal | ufl.Form) else None
        if terms is None or any(
            argument.function_space() != load.function_space().dual()
            for argument in terms.nodes()
            if isinstance(argument, fd.Argument)
        ):
            raise TypeError(
                f"{_label(load)} must be a 1-form, multiples and sums of PointValue(v, x), or "
                "None, where v is the problem's test function."
            )
        self._check_is_data(load, terms)
        self.loads[load] = terms

    def _check_is_data(self, function: fd.Function | fd.Cofunction, meaning: Terms) -> None:
        if any(map(meaning.holds, (self._u, *parts_as_expressions(self._u)))):
            raise ValueError(
                f"{_label(function)} holds the solution, so it is no data. Write that term into "
                "the form."
            )


def _interpolated(expression: Expr, V: Space) -> fd.Function:
    return fd.Function(V).interpolate(expression)


def _label(function: fd.Function | fd.Cofunction) -> str:
    return f"The meaning of {function.name()!r} in data"
