"""The two matrices of one discretisation, and SLEPc's eigenpairs of them."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import petsctools
import scipy.linalg
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from scipy.optimize import linear_sum_assignment

from firedrake_dwr.algebra.automatic import AutomaticSolver
from firedrake_dwr.algebra.discretisation import Discretisation
from firedrake_dwr.algebra.matrices import looks_symmetric
from firedrake_dwr.algebra.vectors import fields_of, largest, through
from firedrake_dwr.diagnostics import solver_failure
from firedrake_dwr.problems.eigenvalue.request import Request

#: The factors α and λ for which the residual is a, and m.
STIFFNESS, MASS = np.array([1.0, 0.0]), np.array([0.0, -1.0])
# Fewer digits would do, but the copies of a multiple eigenvalue need time to show.
_TOLERANCE = 1e-10
# The spare modes get so many more restarts. In a large kernel, they would take hundreds.
_PATIENCE = 3
# At these distances from the shift, in units of a low eigenvalue, one is on it or at infinity.
_ON_SHIFT, _INFINITE = 1e-11, 1e6
# Left and right eigenvalues that differ by more than this share are not the same.
_SAME = 1e-4
# An imaginary part below this share of an eigenvalue's distance from the shift is round-off.
_REAL = 1e-9
# A constant whose image is this small beside the matrix lies in its kernel.
_OPEN = 1e-13
_NAMES_SOLVER = ("st_ksp_type", "st_pc_", "st_matmode", "st_type")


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
        self.A, self.M = (self._on_free(discretisation.matrix(each)) for each in (STIFFNESS, MASS))
        self._x, self._y = self.A.createVecs()
        self.is_symmetric = all(map(self._is_symmetric, (self.A, self.M)))

    def products(self, matrix: PETSc.Mat, right: np.ndarray, left: np.ndarray) -> np.ndarray:
        """The small matrix whose entry (i, j) is the form of rightⱼ and leftᵢ."""
        images = by_parts(lambda x: through(matrix.mult, x[self._free], self._x, self._y), right)
        return self._comm.allreduce(left[:, self._free] @ images.T)

    def ritz(self, right: np.ndarray, left: np.ndarray, shift: float) -> Modes:
        """The best modes in two real subspaces: A c = λ M c. No basis of a cluster matters."""
        left = right if self.is_symmetric else left
        a, m = (self.products(matrix, right, left) for matrix in (self.A, self.M))
        if not np.isfinite(a + m).all():
            raise FloatingPointError("The forms are not finite. Look for a division by zero.")
        if self.is_symmetric and np.linalg.eigvalsh(m)[0] > 0:
            values, c = scipy.linalg.eigh(a, m)
            return Modes(values, c.T @ right, c.T @ right)
        values, c = np.linalg.eig(np.linalg.solve(m, a))
        is_split = (np.abs(values.imag) <= _REAL * np.abs(values - shift)) & (values.imag != 0)
        # Round-off may turn a double eigenvalue into a pair, whose parts span its eigenfunctions.
        c = np.where(is_split, np.where(values.imag > 0, c.real, c.imag), c)
        values = np.where(is_split, values.real, values)
        if not values.imag.any():
            values, c = values.real, c.real
        return Modes(values, c.T @ right, np.linalg.inv(m @ c) @ left)

    def solve(
        self, request: Request, shift: float, start: np.ndarray | None, prefix: str | None
    ) -> Modes | None:
        """The modes nearest `shift` in the order wanted, or None if there are too few."""
        A = self._with_constants_fixed() if len(self._on.space) > 1 else self.A
        values, right = self._subspace(A, self.M, request, shift, start, prefix)
        if len(values) < request.count:
            return None
        left = right
        if not self.is_symmetric:
            At, Mt = (matrix.transpose(PETSc.Mat()) for matrix in (A, self.M))
            others, left = self._subspace(At, Mt, request, shift, start, prefix)
            for matrix in (At, Mt):
                matrix.destroy()
            # The two lists may end differently. Their common beginning spans matching spaces.
            size = min(len(values), len(others))
            distances = np.abs(values[:size, None] - others[:size])
            missed = distances[linear_sum_assignment(distances)] > _SAME * np.abs(
                values[:size] - shift
            )
            size = int(np.argmax(missed)) if missed.any() else size
            size -= int(np.sign(values[:size].imag).sum() != 0)
            if size < request.count:
                raise ConvergenceError(
                    "The left and the right eigenvalues differ, so they are too sensitive for "
                    "floating point. Start from a finer mesh, or move the target nearer."
                )
            right, left = right[:size], left[:size]
        modes = self.ritz(right, left, shift)
        return self._scaled(modes[request.ranking(modes.values)])

    def lowest(self) -> np.ndarray:
        """A rough value of the leftmost eigenvalue, if M is regular and SLEPc finds it."""
        from slepc4py import SLEPc

        eps = SLEPc.EPS().create(self._comm)
        try:
            eps.setOperators(self.A, self.M)
            eps.setWhichEigenpairs(eps.Which.SMALLEST_REAL)
            eps.setTolerances(_SAME, 1000)
            with contextlib.suppress(PETSc.Error):
                eps.solve()
                if eps.getConverged():
                    return eps.getEigenvalue(0).real + np.array([0, self._scale()])
            raise ConvergenceError("SLEPc found no leftmost eigenvalue. Give a target instead.")
        finally:
            eps.destroy()

    def _scaled(self, modes: Modes) -> Modes:
        """With |m(u, ū)| = 1, and a positive sum of the nodal values."""
        sizes = np.abs(np.diag(self.products(self.M, modes.right, modes.right.conj()))) ** 0.5
        sums = self._comm.allreduce(modes.right.sum(axis=1))
        factors = (sizes * np.where(sums != 0, sums, 1) / np.where(sums != 0, abs(sums), 1))[
            :, None
        ]
        return Modes(modes.values, modes.right / factors, modes.left * factors)

    def release(self) -> None:
        for each in (self.A, self.M, self._x, self._y):
            each.destroy()

    def _subspace(
        self,
        A: PETSc.Mat,
        M: PETSc.Mat,
        request: Request,
        shift: float,
        start: np.ndarray | None,
        prefix: str | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues, and real rows that span their eigenfunctions, with no pair cut in two."""
        from slepc4py import SLEPc

        eps, automatic = SLEPc.EPS().create(self._comm), AutomaticSolver(self._on.space, False)
        defaults = {"eps_tol": _TOLERANCE, "st_type": "sinvert", "eps_target": shift}
        if is_automatic := not any(key.startswith(_NAMES_SOLVER) for key in request.parameters):
            defaults |= {"st_ksp_type": "preonly", "st_pc_type": "none"}
        options = petsctools.OptionsManager(defaults | request.parameters, prefix)
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(eps.destroy)
            cleanup.callback(automatic.release)
            eps.setOperators(A, M)
            is_definite = self.is_symmetric and M.getDiagonal().min()[1] > 0
            eps.setProblemType(eps.ProblemType.GHEP if is_definite else eps.ProblemType.GNHEP)
            eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
            eps.setDimensions(request.carried)
            eps.setStoppingTest(_stopping_test(request.count))
            options.set_from_options(eps)
            if is_automatic:
                eps.getST().getKSP().pc.setType("python")
                eps.getST().getKSP().pc.setPythonContext(automatic)
            # A start with the mesh's symmetry would never find the modes without it.
            self._x.array_w[:] = np.random.default_rng(self._comm.rank).normal(size=len(self._free))
            if start is not None:
                self._x.array_w[:] = (
                    self._x.array_r * largest(start, self._comm) / 100 + start[self._free]
                )
            eps.setInitialSpace([self._x])
            try:
                with options.inserted_options():
                    eps.solve()
            except (PETSc.Error, SystemError) as caught:
                # slepc4py wraps an error that has passed through a Python preconditioner.
                error = (isinstance(caught, SystemError) and caught.__cause__) or caught
                if (failure := solver_failure(error)) is None:
                    raise error from error.__cause__
                raise _singular(shift, "" if automatic.has_failed else failure) from None
            self.iterations += eps.getIterationNumber()
            return self._converged(eps, request, shift)

    def _converged(
        self, eps: PETSc.Object, request: Request, shift: float
    ) -> tuple[np.ndarray, np.ndarray]:
        values = np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())], dtype=complex)
        if len(values) < request.count and eps.getConvergedReason() < 0:
            raise ConvergenceError(
                f"SLEPc found {len(values)} of {request.count} eigenvalues. Move the target nearer "
                "to them, or raise eps_max_it or ncv."
            )
        distances, scale = np.abs(values - shift), self._scale()
        if (distances < _ON_SHIFT * scale).any():
            raise _singular(shift, "")
        finite = np.flatnonzero(distances < _INFINITE * max(scale, distances.min(initial=np.inf)))
        is_cut = np.sign(values[finite[: request.carried]].imag).sum() != 0
        chosen = finite[: request.carried + is_cut]
        rows = np.zeros((len(chosen), len(self._on.free)))
        for row, i in zip(rows, chosen, strict=True):
            eps.getEigenvector(i, self._x, self._y)
            row[self._free] = (self._y if values[i].imag < 0 else self._x).array_r
        return values[chosen], rows

    def _with_constants_fixed(self) -> PETSc.Mat:
        """A, with a spring at one node of each field whose constant both forms leave open."""
        A, V = self.A.copy(), self._on.space
        for index in range(len(V)):
            pieces = fields_of(np.zeros(len(self._on.free)), V)
            pieces[index][:] = 1
            ones = np.concatenate(pieces)[self._free]
            sizes = [
                largest(through(B.mult, ones, self._x, self._y), self._comm) for B in (A, self.M)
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

    def _scale(self) -> float:
        """An eigenvalue of the first mesh's size, whatever the refinement."""
        a, m = (abs(each.getDiagonal().sum()) for each in (self.A, self.M))
        return a / m / self.A.getSize()[0] if m else 0.0

    def _on_free(self, whole: PETSc.Mat) -> PETSc.Mat:
        rows = (whole.getOwnershipRange()[0] + self._free).astype(PETSc.IntType)
        free = PETSc.IS().createGeneral(rows, comm=self._comm)
        return whole.createSubMatrix(free, free)

    def _is_symmetric(self, matrix: PETSc.Mat) -> bool:
        self._x.set(matrix.norm(PETSc.NormType.INFINITY) or 1.0)
        return looks_symmetric(matrix, self._x)


def by_parts(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Apply a real, linear `function` to each of the `rows`, which may be complex."""
    images = np.array([function(row) for row in rows.real])
    return images + 1j * by_parts(function, rows.imag) if np.iscomplexobj(rows) else images


def _stopping_test(wanted: int) -> Callable[..., int]:
    waited = itertools.count()

    def test(eps: PETSc.Object, iteration: int, most: int, converged: int, asked: int) -> int:
        if converged >= asked or (converged >= wanted and next(waited) >= _PATIENCE):
            return eps.ConvergedReason.CONVERGED_TOL
        return eps.ConvergedReason.DIVERGED_ITS if iteration >= most else 0

    return test


def _singular(shift: float, failure: str) -> ConvergenceError:
    return ConvergenceError(
        f"A − σ M could not be inverted at the target σ = {shift:g}, so that may itself be an "
        "eigenvalue. Zero is one for a free body, for Neumann's conditions and for curl curl. Move "
        "the target nearer to the eigenvalues that you want than to such a kernel. If no target "
        f"helps, fix what both forms leave open, such as a pressure's constant. {failure}"
    )
