"""Meanings in ``data`` that are asked for each time, as forcing from a file or a table is."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.collective import collectively
from firedrake_dwr.symbolic.data import Data, Meanings, holding, label_of
from firedrake_dwr.symbolic.enrichment import Space
from firedrake_dwr.symbolic.terms import Expr, Terms

Holder: TypeAlias = fd.Constant | fd.Function

# A central difference over this share of the span leaves ten digits.
_DIFFERENCE = 1e-6


class Tables:
    """Turns the callables among the meanings `given` into expressions in `t`, in `meanings`.

    A datum becomes f + f′ (s + s³), where s = t − `_now` is always 0. So it has a derivative in
    time, and both show that they change. Before each use, `fill` must give f, f′ and `_now`.
    """

    def __init__(self, given: Meanings, t: Holder, u: fd.Function) -> None:
        self.t, self._now, self._comm = t, fd.Constant(0.0), u.comm
        #: The times between which the callables may be asked.
        self.span = float(t), float(t)
        #: Each holder's values, from its space (None for a constant) and the time.
        self.holders: dict[Holder, Callable[[Space | None, float], np.ndarray]] = {}
        #: Those of the data themselves.
        self.sources: list[Holder] = []
        self.meanings, self._has_slopes = dict(given), False
        for key, meaning in given.items():
            if not callable(meaning) or isinstance(meaning, Expr | ufl.BaseForm):
                continue
            if isinstance(key, Holder) and (ask := self._asking(key, meaning, u)):
                self._add(key, partial(self._values, key, ask))

    def fill(self, holder: Holder, copy: Holder, time: float) -> None:
        """Give a `copy` of `holder`, on any mesh, its values at that `time`."""
        write(copy, self.holders[holder](space_of(copy), time))

    def differentiate(self, g: Expr, order: int = 1) -> None:
        """Prepare for a derivative in time of `g`."""
        if not Terms.of(g).holds(self._now):
            return
        self._has_slopes = True
        if order > 1:
            raise ValueError(
                "A callable in data has no second derivative in time. Give that derivative a "
                "callable of its own, or write the data as an expression in t."
            )

    @contextlib.contextmanager
    def at(self, time: float) -> Iterator[None]:
        """The user's ``t`` holds `time` for a while."""
        with holding(self.t, [np.array(time)]):
            yield

    def _asking(self, key: Holder, meaning: Callable, u: fd.Function) -> Callable | None:
        """`meaning` as a function of a space and a time, if it depends on the time."""
        try:
            parameters = inspect.signature(meaning).parameters.values()
            names = [
                p.name for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL
            ]
        except ValueError:
            names = ["t"]
        if len(names) == 2:
            return meaning
        if not names and isinstance(key, fd.Constant):
            return lambda V, time: meaning()
        if isinstance(key, fd.Constant) or names in (["t"], ["time"]):
            return lambda V, time: meaning(time)
        reads_t = self._names_t(meaning) or any(
            Data({key: meaning}, [u]).readers(self.t, change) for change in (1e-3 / np.e, 1 / np.e)
        )
        return (lambda V, time: meaning(V)) if reads_t else None

    def _names_t(self, meaning: Callable) -> bool:
        if not (inspect.isfunction(meaning) or inspect.ismethod(meaning)):
            return False
        found = inspect.getclosurevars(meaning)
        values = [*found.nonlocals.values(), *found.globals.values()]
        return any(isinstance(each, Expr) and Terms.of(each).holds(self.t) for each in values)

    def _add(self, key: Holder, values: Callable[[Space | None, float], np.ndarray]) -> None:
        def slopes(V: Space | None, time: float) -> np.ndarray:
            if not self._has_slopes:
                return np.zeros(1)
            reach = _DIFFERENCE * np.diff(self.span).item()
            early, late = np.clip([time - reach, time + reach], *self.span).tolist()
            return (values(V, late) - values(V, early)) / (late - early or 1)

        f, slope, s = like(key), like(key), self.t - self._now
        self.holders |= {f: values, slope: slopes, self._now: lambda _, time: np.array([time])}
        self.sources.append(f)
        self.meanings[key] = f + slope * (s + s * s * s)
        # So each mesh gets functions of its own, in the degree that it needs.
        self.meanings |= {each: fd.Function for each in (f, slope) if isinstance(each, fd.Function)}

    def _values(self, key: Holder, ask: Callable, V: Space | None, time: float) -> np.ndarray:
        with self.at(time):
            answer = collectively(lambda: ask(V, time), self._comm)
            try:
                values = _numbers(answer, key, V)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"{label_of(key)} must return a value of the shape {key.ufl_shape}, but at "
                    f"t = {time:g} it returned {answer!r}. {error}"
                ) from None
        if self._comm.allreduce(int(not np.isfinite(values).all())):
            raise ValueError(f"{label_of(key)} is not finite at t = {time:g}.")
        return values


def space_of(holder: Holder) -> Space | None:
    return holder.function_space() if isinstance(holder, fd.Function) else None


def like(holder: Holder) -> Holder:
    """A new one, of zeros."""
    if isinstance(holder, fd.Function):
        return fd.Function(holder.function_space(), name=holder.name())
    return fd.Constant(np.zeros(holder.ufl_shape))


def read(holder: Holder) -> np.ndarray:
    return np.concatenate([dat.data_ro.ravel() for dat in holder.dat])


def write(holder: Holder, values: np.ndarray) -> None:
    """One value stands for all."""
    sizes = [dat.data_ro.size for dat in holder.dat]
    pieces = np.split(np.broadcast_to(values, sum(sizes)), np.cumsum(sizes)[:-1])
    for dat, piece in zip(holder.dat, pieces, strict=True):
        dat.data[...] = piece.reshape(dat.data_ro.shape)


def _numbers(answer: object, key: Holder, V: Space | None) -> np.ndarray:
    if V is None:
        is_scalar = isinstance(answer, Expr) and not answer.ufl_shape
        given = answer.values() if isinstance(answer, fd.Constant) else answer
        given = float(answer) if is_scalar else given  # type: ignore[arg-type]
        return np.asarray(given, dtype=float).reshape(key.ufl_shape).ravel()
    if isinstance(answer, fd.Function) and answer.function_space() == V:
        return read(answer)
    return read(
        fd.Function(V).interpolate(answer if isinstance(answer, Expr) else fd.Constant(answer))
    )
