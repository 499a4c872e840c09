"""The keyword ``data``: what the problem's functions stand for, on every mesh."""

from __future__ import annotations

import contextlib
import itertools
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.differentiation import BaseFormDerivative

from firedrake_dwr.collective import collectively
from firedrake_dwr.diagnostics import warn
from firedrake_dwr.symbolic.enrichment import Space, enrich, is_real
from firedrake_dwr.symbolic.goals import Goal, as_load
from firedrake_dwr.symbolic.loads import load_measure, summands
from firedrake_dwr.symbolic.quadrature import highest_degree
from firedrake_dwr.symbolic.rewriting import parts_as_expressions, space_on
from firedrake_dwr.symbolic.switches import rebuilt
from firedrake_dwr.symbolic.terms import Expr, Terms

Datum: TypeAlias = fd.Function | fd.Cofunction | fd.Constant
Meaning: TypeAlias = Expr | float | ufl.Form | Goal | Callable[..., object] | None
Written = TypeVar("Written", ufl.Form, Expr)
Meanings: TypeAlias = Mapping[Datum, Meaning]


def checksum(data: fd.Function | fd.Constant) -> list[int]:
    return [zlib.crc32(np.ascontiguousarray(dat.data_ro).data) for dat in data.dat]


def largest(f: fd.Function) -> float:
    """The largest of the nodal values in size, on any rank."""
    return f.comm.allreduce(max(np.abs(dat.data_ro).max(initial=0) for dat in f.dat), MPI.MAX)


@contextlib.contextmanager
def holding(data: fd.Function | fd.Constant, values: Sequence[np.ndarray]) -> Iterator[None]:
    """Give the user's `data` other `values` for a while."""
    before = [dat.data_ro.copy() for dat in data.dat]
    try:
        for dat, array in zip(data.dat, values, strict=True):
            dat.data[...] = array
        yield
    finally:
        for dat, array in zip(data.dat, before, strict=True):
            dat.data[...] = array


def finer_space(V: Space, is_one_sided: bool = False) -> Space:
    """The space that shows what data in `V` lacks.

    A constant's slope averages out over its cell, and matters no more than its curvature. A fit
    that `is_one_sided`, at a boundary, finds the curvature further inside unless that may vary.
    """
    if all(map(is_real, V)):
        return V
    return enrich(V, [2 if highest_degree(field) <= is_one_sided else 1 for field in V])


def names_for(unknowns: Sequence[fd.Function]) -> set[Expr]:
    """All that a form may hold of these `unknowns`: each itself, and its subfunctions."""
    return {part for u in unknowns for part in (u, *parts_as_expressions(u))}


def checked_meanings(given: Meanings | None) -> dict[Datum, Meaning]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"data must be a dictionary such as {{f: sin(x)}}, not {given!r}.")
    return dict(given or {})


class Data:
    """The meanings that were `given` for the data of a problem with these `unknowns`.

    An unknown is data too where a Dirichlet condition takes its values. Only a run in time
    `takes_constants`. A meaning may hold only those unknowns that are `solved_before` another.
    """

    def __init__(
        self,
        given: Meanings | None,
        unknowns: Sequence[fd.Function],
        takes_constants: bool = False,
        solved_before: Sequence[fd.Function] = (),
    ) -> None:
        self._mesh = unknowns[0].function_space().mesh().unique()
        self._own = names_for(unknowns)
        self._no_data = self._own - names_for(solved_before)
        self.declared = checked_meanings(given)
        #: For each assembled load whose meaning is not known, the function that stands in for it.
        self.densities: dict[fd.Cofunction, fd.Function] = {}
        #: The functions that each mesh asks the user for.
        self.samplers: dict[fd.Function, Callable[[Space], object]] = {}
        self.loads: dict[fd.Cofunction, Terms] = {}
        self._expressions: dict[fd.Function, Expr] = {}
        self._parts: dict[fd.Function, Expr] = {}
        self._met: set[Datum] = set()
        #: What the bounds hold, and so may be infinite.
        self.bounding: set[Expr] = set()
        # A constant has no mesh to differentiate on, until it is multiplied by this.
        self._one = fd.Function(fd.FunctionSpace(self._mesh, "R", 0)).assign(1)
        for function, meaning in self.declared.items():
            if not isinstance(function, Datum if takes_constants else fd.Function | fd.Cofunction):
                raise TypeError(
                    "A key of data must be a Function or a Cofunction of the problem, not "
                    f"{function!r}."
                )
            if isinstance(function, fd.Cofunction):
                self._read_load(function, meaning)
            else:
                self._read(function, meaning)
        functions = (f for f in self._expressions if isinstance(f, fd.Function))
        self._checksums = {f: checksum(f) for f in functions if f not in self._own}

    def substituted(self, terms: Terms, is_condition: bool = False) -> Terms:
        """`terms` with each function that stands for an expression replaced by that."""
        if not self.declared:
            return terms
        own = () if is_condition else self._own
        for _ in range(len(self.declared) + 1):
            for mapping in (self._parts, self._expressions):
                held: set[fd.Function] = set(terms.nodes()).difference(own)
                self._met |= held & self.declared.keys()
                if used := {key: mapping[key] for key in held & mapping.keys()}:
                    terms = terms.replace(used).map(lambda term, _: expand_derivatives(term))
            if not used:
                return (
                    terms.replace({self._one: ufl.as_ufl(1.0)}) if terms.holds(self._one) else terms
                )
        raise ValueError(
            f"data gives {name_of(next(iter(used)))!r} a definition that leads back to itself. "
            "Write the expression that it was interpolated from."
        )

    def meaning_of(self, x: Written) -> Written:
        """One of the user's forms or expressions, `substituted`."""
        if isinstance(x, ufl.Form):
            return self.substituted(Terms(x)).form
        points = self.substituted(Terms.of(x)).points
        return points[0][0] if points else ufl.zero(x.ufl_shape)

    def integrals(self, form: ufl.BaseForm, label: str) -> Terms:
        """`form`, with each assembled load replaced by its meaning or by its density."""
        if isinstance(form, ufl.Form):
            return Terms(form)
        if len(form.arguments()) == 2 and isinstance(form, ufl.FormSum | BaseFormDerivative):
            form = expand_derivatives(form)
        total = Terms()
        for part, weight in summands(form, label):
            total += (Terms(part) if isinstance(part, ufl.Form) else self._load(part)).times(weight)
        return total

    def _load(self, load: fd.Cofunction) -> Terms:
        self._met.add(load)
        if load in self.loads:
            return self.loads[load]
        V = space_on(load.function_space().dual(), self._mesh)
        f = self.densities.setdefault(load, fd.Function(V, name=load.name()))
        return Terms(ufl.inner(f, fd.TestFunction(V)) * load_measure(V))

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

    def check_all_met(self, but_functions: bool = False) -> None:
        for function in self.declared:
            may_follow = but_functions and isinstance(function, fd.Function)
            if function not in self._met and (function in self._own or not may_follow):
                raise ValueError(
                    f"data names {name_of(function)!r}, which is not part of the problem, its "
                    "conditions or its goal. Name the same Function that is in the form."
                )

    def sample(
        self, function: fd.Function, mesh: fd.MeshGeometry, added: int = 0, finer: bool = False
    ) -> fd.Function:
        """Ask for `function` on `mesh`, with degrees `added`, and `finer` yet if asked."""
        V = space_on(function.function_space(), mesh)
        V = enrich(V, added) if added else V
        V = finer_space(V) if finer else V
        result = collectively(lambda: self.samplers[function](V), mesh.comm)
        if not (isinstance(result, fd.Function) and result.function_space() == V):
            raise TypeError(
                f"{label_of(function)} must return a Function in the space that it is given, as "
                f"Function(V).interpolate(...) does, but it returned {result!r}."
            )
        is_finite = all(np.isfinite(dat.data_ro).all() for dat in result.dat)
        if not mesh.comm.allreduce(is_finite or function in self.bounding, MPI.LAND):
            raise ValueError(f"{label_of(function)} returned values that are not finite.")
        return result

    def _read(self, function: fd.Function, meaning: Meaning) -> None:
        parts = parts_as_expressions(function) if isinstance(function, fd.Function) else {}
        self._parts |= {k: v for k, v in parts.items() if k is not function}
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
                f"{label_of(function)} must be a UFL expression, a function from a function space "
                f"to a Function, or None, not a {type(meaning).__name__}."
            )
        if expression.ufl_shape != function.ufl_shape:
            raise ValueError(
                f"{label_of(function)} has the shape {expression.ufl_shape}, but the Function has "
                f"{function.ufl_shape}."
            )
        self.check_is_data(function, Terms.of(expression), self._no_data)
        domains, nodes = set(ufl.domain.extract_domains(expression)), Terms.of(expression).nodes()
        is_fixed = not any(isinstance(node, fd.Constant) for node in (function, *nodes))
        if is_fixed and self._mesh not in domains:
            self.samplers[function] = partial(_interpolated, expression)
        else:
            self._expressions[function] = self._one * self.localised(expression)

    def localised(self, expression: Expr) -> Expr:
        """`expression`, with a stand-in that each level samples for what lives on another mesh."""
        stand_ins: dict[Expr, Expr] = {}
        for node in Terms.of(expression).nodes():
            if (
                isinstance(node, fd.Function)
                and node.function_space().mesh().unique() is not self._mesh
            ):
                here = fd.Function(space_on(node.function_space(), self._mesh), name=node.name())
                stand_ins[node], self.samplers[here] = here, partial(_interpolated, node)
            elif isinstance(node, ufl.SpatialCoordinate):
                stand_ins[node] = ufl.SpatialCoordinate(self._mesh)
        return rebuilt(expression, lambda node, new: None if new else stand_ins.get(node))

    def readers(self, m: fd.Constant | fd.Function, change: float) -> list[fd.Function]:
        """The functions whose samples change if `m` grows by so much, and not by themselves."""

        def sums() -> np.ndarray:
            return np.array([sum(checksum(self.sample(f, self._mesh))) for f in self.samplers])

        if not self.samplers:
            return []
        before = sums()
        with holding(m, [dat.data_ro + change for dat in m.dat]):
            differ = self._mesh.comm.allreduce(1 * (sums() != before))
        if differ.any():
            differ *= self._mesh.comm.allreduce(1 * (sums() != before)) == 0
        return list(itertools.compress(self.samplers, differ))

    def warn_of_new_values(self) -> None:
        """A function with a meaning may have been given values that the meaning does not have."""
        for f, before in self._checksums.items():
            if self._mesh.comm.allreduce(checksum(f) != before, MPI.LOR):
                self._checksums[f], meaning = checksum(f), self.meaning_of(f)
                try:
                    gap = fd.errornorm(fd.Function(f.function_space()).interpolate(meaning), f)
                except (NotImplementedError, ValueError):
                    continue
                if gap > fd.norm(f) / 10:
                    warn(
                        f"The Function {f.name()!r} has new values, but still has its "
                        "definition in data, so they are not used. Put them in another Function, "
                        "or make a new solver with their definition.",
                        self._mesh.comm,
                    )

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
                f"{label_of(load)} must be a 1-form, multiples and sums of PointValue(v, x), or "
                "None, where v is the problem's test function."
            )
        self.check_is_data(load, terms, self._no_data)
        self.loads[load] = terms

    @staticmethod
    def check_is_data(function: Datum, meaning: Terms, solution: set[Expr]) -> None:
        if not solution.isdisjoint(meaning.nodes()):
            raise ValueError(
                f"{label_of(function)} holds the solution, so it is no data. Write that term into "
                "the form."
            )


def _interpolated(expression: Expr, V: Space) -> fd.Function:
    return fd.Function(V).interpolate(expression)


def name_of(datum: Datum) -> str:
    return datum.name if isinstance(datum, fd.Constant) else datum.name()


def label_of(datum: Datum) -> str:
    return f"The meaning of {name_of(datum)!r} in data"
