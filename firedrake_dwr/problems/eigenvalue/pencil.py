"""The two matrices of one discretisation, and their eigenpairs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from scipy.optimize import linear_sum_assignment

from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.matrices import index_set, looks_symmetric
from firedrake_dwr.algebra.vectors import Vector, absolute_sum, fields_of, largest, through
from firedrake_dwr.control.error_bar import ROUND_OFF
from firedrake_dwr.problems.eigenvalue.request import CLEARANCE, TIE, Request
from firedrake_dwr.problems.eigenvalue.slepc import Breakdown, NotInverted, Search

#: The values for which the residual α a − λ m is a, and m.
STIFFNESS, MASS = {"alpha": 1.0, "eigenvalue": 0.0}, {"alpha": 0.0, "eigenvalue": -1.0}
# At these distances from the shift, in units of a low eigenvalue, one is on it or at infinity.
_ON_SHIFT, _INFINITE = 1e-11, 1e6
# Left and right eigenvalues that differ by more than this share are not the same.
_SAME = 1e-4
# A constant whose image is this small beside the matrix lies in its kernel.
_OPEN = 1e-13


class RefusedOptions(ConvergenceError, ValueError):
    """SLEPc fails with the user's options, and succeeds without them."""


@dataclass(frozen=True)
class Modes:
    """Eigenvalues, and right and left eigenfunctions as rows: m(uᵢ, zⱼ) = δᵢⱼ, unconjugated."""

    values: np.ndarray
    right: np.ndarray
    left: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> Modes:
        return Modes(self.values[chosen], self.right[chosen], self.left[chosen])

    def real_span(self, rows: np.ndarray) -> np.ndarray:
        """Real rows with the span of these, which belong to the `values` one by one."""
        return np.where(self.values.imag[:, None] < 0, rows.imag, rows.real)


class Pencil:
    """A − λ M in the space of `discretisation`. Call `release` when done with it."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._on, self._comm = discretisation, discretisation.comm
        self._free = np.flatnonzero(discretisation.free)
        self.iterations = 0
        # Without their rows, Dirichlet nodes give no spurious eigenvalues.
        jacobian = partial(discretisation.matrix, discretisation.forms.jacobian)
        self.A, self.M = (self._on_free(jacobian(**each)) for each in (STIFFNESS, MASS))
        discretisation.free_matrices()
        self._x, self._y = self.A.createVecs()
        if not np.isfinite(self.A.norm() + self.M.norm()):
            raise FloatingPointError("The forms are not finite. Look for a division by zero.")
        self.is_symmetric = all(map(looks_symmetric, (self.A, self.M)))

    def products(self, matrix: PETSc.Mat, right: np.ndarray, left: np.ndarray) -> np.ndarray:
        """The small matrix whose entry (i, j) is the form of rightⱼ and leftᵢ."""
        return self._comm.allreduce(left[:, self._free] @ self._images(matrix, right).T)

    def ritz(self, right: np.ndarray, left: np.ndarray, shift: complex) -> Modes:
        """The best modes in two real subspaces: A c = λ M c. No basis of a cluster matters."""
        left = right if self.is_symmetric else left
        a, m = (self.products(matrix, right, left) for matrix in (self.A, self.M))
        if self.is_symmetric and np.linalg.eigvalsh(m)[0] > 0:
            values, c = scipy.linalg.eigh(a, m)
            return Modes(values, c.T @ right, c.T @ right)
        values, c = np.linalg.eig(np.linalg.solve(m, a))
        is_split = (np.abs(values.imag) <= TIE * np.abs(values - shift)) & (values.imag != 0)
        # Round-off may turn a double eigenvalue into a pair, whose parts span its eigenfunctions.
        c = np.where(is_split, np.where(values.imag > 0, c.real, c.imag), c)
        values = np.where(is_split, values.real, values)
        if not values.imag.any():
            values, c = values.real, c.real
        return Modes(values, c.T @ right, np.linalg.inv(m @ c) @ left)

    def solve(
        self, request: Request, known: np.ndarray, start: Vector | None, prefix: str | None
    ) -> Modes | None:
        """The modes in the order wanted, or None if there are too few.

        They lie near the eigenvalues that are `known` from another space, if any are.
        """
        start = None if start is None else start[self._free]
        if request.side and not len(known):
            known, start = self._outermost(request)
        shift = request.shift(known)
        try:
            modes = self._clear_of_kernel(request, shift, start, prefix)
        except ConvergenceError as error:
            if not request.parameters:
                raise
            self._clear_of_kernel(request.with_parameters({}), shift, start, None)
            raise RefusedOptions(
                f"The eigensolve fails with the options {', '.join(request.parameters)}, and "
                f"succeeds without them. Change them, or leave them out. {error}"
            ) from None
        if modes and request.order.startswith("target"):
            are_on_it = np.abs(modes.values - request.target) <= ROUND_OFF * self.uncancelled(modes)
            if are_on_it.sum() > request.count:
                raise ConvergenceError(
                    f"The target {request.target:g} may itself be an eigenvalue, more than n_evals "
                    "times over, as zero is for curl curl. Move it nearer to the eigenvalues that "
                    f"you want, or raise n_evals to reach past it.{request.hint}"
                )
        return modes

    def uncancelled(self, modes: Modes) -> np.ndarray:
        """The eigenvalues a(u, z), were nothing in their sums to cancel."""
        sizes = np.abs(modes.right * modes.left)[:, self._free]
        return self._comm.allreduce(sizes @ self._row_sizes[0])

    def defects(self, modes: Modes) -> np.ndarray:
        """‖A u − λ M u‖ over the size of its terms. It is small if the mesh resolves u."""
        a, m = (self._images(matrix, modes.right) for matrix in (self.A, self.M))
        terms = self._row_sizes[0] + np.outer(np.abs(modes.values), self._row_sizes[1])
        parts = a - modes.values[:, None] * m, terms * modes.right[:, self._free]
        defects, sizes = self._comm.allreduce(np.linalg.norm(parts, axis=2) ** 2)
        return np.sqrt(defects / np.where(sizes > 0, sizes, 1))

    def release(self) -> None:
        for each in (self.A, self.M, self._x, self._y):
            each.destroy()

    def _clear_of_kernel(
        self, request: Request, shift: complex, start: Vector | None, prefix: str | None
    ) -> Modes | None:
        """The modes, from a little further left if the shift is itself an eigenvalue."""
        try:
            return self._modes(request, shift, start, prefix)
        except Breakdown as error:
            if not request.is_inverted:
                is_singular = isinstance(error, NotInverted)
                raise (_mass_is_singular(request) if is_singular else error) from None
        step = CLEARANCE * max(self._scale, abs(shift)) * (request.side or -1)
        try:
            return self._modes(request, shift + step, start, prefix)
        except NotInverted:
            raise ConvergenceError(
                f"A − σ M is singular at σ = {shift:g} and beside it, so some function is in "
                "the kernel of both. Look for a missing boundary condition, or a field without "
                "terms."
            ) from None

    def _modes(
        self, request: Request, shift: complex, start: Vector | None, prefix: str | None
    ) -> Modes | None:
        search = Search(
            self._on.space,
            self._free,
            request.order,
            shift if request.is_inverted else None,
            request.count,
            request.carried,
            request.parameters,
            prefix,
            self.is_symmetric,
        )
        with contextlib.ExitStack() as cleanup:
            pencil = [self.A, self.M]
            if len(self._on.space) > 1:
                inverted = 0 if request.is_inverted else 1
                pencil[inverted] = self._with_constants_fixed(*(pencil[:: 1 - 2 * inverted]))
                cleanup.callback(pencil[inverted].destroy)
            values, right = self._subspace(search, pencil, start)
            if len(values) < request.count:
                return None
            left = right
            if not self.is_symmetric:
                pencil = [matrix.transpose(PETSc.Mat()) for matrix in pencil]
                for matrix in pencil:
                    cleanup.callback(matrix.destroy)
                others, left = self._subspace(search, pencil, start)
                right, left = _matching(request, shift, (values, others), (right, left))
        modes = self.ritz(right, left, shift)
        return self._scaled(modes[request.ranking(modes.values)])

    def _outermost(self, request: Request) -> tuple[np.ndarray, Vector]:
        """The leftmost or the rightmost eigenvalue roughly, a typical next one, and its vector."""
        rough = {"eps_tol": _SAME, "eps_max_it": 1000}
        try:
            search = Search(self._on.space, self._free, request.order, None, 1, 1, rough)
            values, rows, _ = search.run(self.A, self.M, None)
        except NotInverted:
            raise _mass_is_singular(request) from None
        return values[0] - np.array([0, request.side * self._scale]), rows[0]

    def _subspace(
        self, search: Search, pencil: list[PETSc.Mat], start: Vector | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues, and real rows that span their eigenfunctions, with no pair cut in two."""
        values, found, iterations = search.run(pencil[0], pencil[1], start)
        self.iterations += iterations
        chosen = np.arange(len(values))
        if search.shift is not None:
            distances = np.abs(values - search.shift)
            if (distances < _ON_SHIFT * self._scale).any():
                raise NotInverted("An eigenvalue lies on the shift.")
            chosen = chosen[distances < _INFINITE * max(self._scale, distances.min(initial=np.inf))]
        # Of the pairs near a complex shift, only one half counts.
        most = search.carried * (2 if search.shift and search.shift.imag else 1)
        chosen = chosen[: most + (np.sign(values[chosen[:most]].imag).sum() != 0)]
        rows = np.zeros((len(chosen), len(self._on.free)))
        rows[:, self._free] = found[chosen]
        return values[chosen], rows

    def _scaled(self, modes: Modes) -> Modes:
        """With |m(u, ū)| = 1, and a positive sum of the nodal values."""
        # With an indefinite M, a complex mode has m(u, ū) = 0, and m(u, u) stands in.
        twins = modes.right.conj(), modes.right
        squares = [np.abs(np.diag(self.products(self.M, modes.right, twin))) for twin in twins]
        sizes = np.where(squares[0] > _SAME * squares[1], *squares) ** 0.5
        sums = self._comm.allreduce(modes.right.sum(axis=1))
        sums = np.where(sums != 0, sums, 1)
        factors = (sizes * sums / np.abs(sums))[:, None]
        return Modes(modes.values, modes.right / factors, modes.left * factors)

    def _images(self, matrix: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
        return by_parts(lambda x: through(matrix.mult, x[self._free], self._x, self._y), rows)

    def _with_constants_fixed(self, inverted: PETSc.Mat, other: PETSc.Mat) -> PETSc.Mat:
        """A copy, with a spring at one node of each field whose constant both forms leave open."""
        A, V = inverted.copy(), self._on.space
        for index in range(len(V)):
            pieces = fields_of(np.zeros(len(self._on.free)), V)
            pieces[index][:] = 1
            ones = np.concatenate(pieces)[self._free]
            sizes = [
                largest(through(B.mult, ones, self._x, self._y), self._comm) for B in (A, other)
            ]
            norm = A.norm(PETSc.NormType.INFINITY)
            if largest(ones, self._comm) and not sizes[1] and sizes[0] < _OPEN * norm:
                self._x.array_w[:] = ones
                first, (start, end) = self._x.max()[0], A.getOwnershipRange()
                A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
                if start <= first < end:
                    A.setValue(first, first, -norm, addv=True)
                A.assemble()
        return A

    @cached_property
    def _row_sizes(self) -> np.ndarray:
        """Roughly the norms of the rows of A and of M, from their products with noise."""
        noise = np.random.default_rng(self._comm.rank).normal(size=(2, len(self._on.free)))
        return np.array([np.hypot(*self._images(each, noise)) for each in (self.A, self.M)])

    @cached_property
    def _scale(self) -> float:
        """An eigenvalue of the first mesh's size, whatever the refinement."""
        a, m = (absolute_sum(each, self._comm) for each in self._row_sizes)
        return a / m / self.A.getSize()[0] if m else 0.0

    def _on_free(self, whole: PETSc.Mat) -> PETSc.Mat:
        free = index_set(whole, self._free)
        return whole.createSubMatrix(free, free)


def by_parts(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Apply a real, linear `function` to each of the `rows`, which may be complex."""
    images = np.array([function(row) for row in rows.real])
    return images + 1j * by_parts(function, rows.imag) if np.iscomplexobj(rows) else images


def _matching(
    request: Request, shift: complex, values: tuple[np.ndarray, ...], rows: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The right and the left rows whose eigenvalues agree, as the two lists may end differently."""
    sizes = np.abs(values[0] - shift.real)
    are_same = np.abs(values[0][:, None] - values[1]) <= _SAME * sizes[:, None]
    pairs = linear_sum_assignment(are_same, maximize=True)
    right, left = (each[are_same[pairs]] for each in pairs)
    wanted = values[0][request.ranking(values[0])[: request.count]]
    is_found = np.abs(wanted[:, None] - values[0][right]) <= _SAME * sizes[right]
    if len(right) < request.count or not is_found.any(axis=1).all():
        raise ConvergenceError(
            "The eigenvalues of the transposed matrices differ from the others, so they are too "
            f"sensitive, or too close together, for this mesh and target.{request.hint}"
        )
    return rows[0][right], rows[1][left]


def _mass_is_singular(request: Request) -> ConvergenceError:
    return ConvergenceError(
        f"eps_{request.order} needs the inverse of M, which is singular, so some eigenvalues are "
        "infinite. Give a target instead, such as one to the right of a growth rate."
    )
