"""One run of SLEPc on a pair of real matrices, and what its failures mean."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import petsctools
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc

from firedrake_dwr.algebra.solving.automatic import AutomaticSolver
from firedrake_dwr.algebra.solving.configured import kept_after_error
from firedrake_dwr.algebra.solving.options import TIGHT
from firedrake_dwr.algebra.vectors import Vector, largest, through
from firedrake_dwr.control.checks import Parameters
from firedrake_dwr.diagnostics import solver_failure
from firedrake_dwr.symbolic.enrichment import Space

# The spare modes get so many more restarts. In a large kernel, they would take hundreds.
_PATIENCE = 3
_NAMES_SOLVER = ("st_ksp_type", "st_pc_", "st_matmode", "st_type")
# The other methods get no inner product from M, which may be indefinite, singular or skew.
_NEED_DEFINITE_MASS = ("lanczos", "lobpcg", "rqcg", "blopex", "primme")


class Breakdown(ConvergenceError):
    """SLEPc has raised an error."""


class NotInverted(Breakdown):
    """Every factorisation has found the matrix singular, or an eigenvalue lies on the shift."""


@dataclass(frozen=True)
class Search:
    """For `wanted` eigenvalues in SLEPc's `order`, and up to `carried`.

    It inverts A − `shift` M, or M if there is no shift. The matrices have the `free` rows of
    `space`.
    """

    space: Space
    free: Vector
    order: str
    shift: complex | None
    wanted: int
    carried: int
    parameters: Parameters
    prefix: str | None = None
    is_symmetric: bool = False

    def run(
        self, A: PETSc.Mat, M: PETSc.Mat, start: Vector | None
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Eigenvalues, the real parts of their vectors as rows, and the number of iterations.

        Complex ones come in pairs, and the lower one's row is an imaginary part.
        """
        from slepc4py import SLEPc

        if self.shift is not None and self.shift.imag:
            return self._off_the_axis(A, M, start)
        eps, automatic = SLEPc.EPS().create(A.comm), AutomaticSolver(self.space, False, self.free)
        # Fewer digits would do, but the copies of a multiple eigenvalue need time to show.
        options = petsctools.OptionsManager({"eps_tol": TIGHT, **self.parameters}, self.prefix)
        x, y = A.createVecs()
        # A start with the mesh's symmetry would never find the modes without it.
        x.array_w[:] = np.random.default_rng(A.comm.rank).normal(size=x.getLocalSize())
        if start is not None:
            x.array_w[:] = x.array_r * largest(start, self.space.comm) / 100 + start
        try:
            with kept_after_error(eps):
                eps.setOperators(A, M)
                eps.setStoppingTest(_stopping_test(self.wanted))
                options.set_from_options(eps)
                self._configure(eps, automatic)
                eps.setInitialSpace([x])
                with options.inserted_options():
                    eps.solve()
        except (PETSc.Error, SystemError) as error:
            if (failure := solver_failure(error)) is None:
                raise
            raise (NotInverted if automatic.has_failed else Breakdown)(
                f"SLEPc failed: {failure}"
            ) from None
        finally:
            automatic.release()
        values = np.array([eps.getEigenvalue(i) for i in range(eps.getConverged())], dtype=complex)
        rows = np.empty((len(values), x.getLocalSize()))
        for i, value in enumerate(values):
            eps.getEigenvector(i, x, y)
            rows[i] = (y if value.imag < 0 else x).array_r
        iterations, has_diverged = eps.getIterationNumber(), eps.getConvergedReason() < 0
        eps.destroy()
        if has_diverged and len(values) < self.wanted:
            raise ConvergenceError(
                f"SLEPc found {len(values)} of {self.wanted} eigenvalues in {iterations} "
                "iterations. It is slow where they lie close together beside their distance from "
                "the target. Give a target nearer to them, or raise eps_max_it or ncv."
            )
        return values, rows, iterations

    def _configure(self, eps: PETSc.Object, automatic: AutomaticSolver) -> None:
        """After the user's options, since some of those mean other things under the shift."""
        st, order = eps.getST(), self.order
        is_definite = self.is_symmetric and eps.getType() in _NEED_DEFINITE_MASS
        eps.setProblemType(eps.ProblemType.GHEP if is_definite else eps.ProblemType.GNHEP)
        if st.getType() in ("shift", "sinvert"):
            st.setType("shift" if self.shift is None else "sinvert")
        if self.shift is not None:
            eps.setTarget(self.shift.real)
            if st.getType() != "precond" and order.endswith("est_real"):
                order = "target_real"
        st.setShift(0 if self.shift is None else self.shift.real)
        eps.setWhichEigenpairs(getattr(eps.Which, order.upper()))
        # The user's ncv was meant for their own number of modes.
        _, ncv, mpd = eps.getDimensions()
        eps.setDimensions(self.carried, ncv + (self.carried - self.wanted) * (ncv > 0), mpd)
        if not any(key.startswith(_NAMES_SOLVER) for key in self.parameters):
            if st.getType() != "precond":
                st.getKSP().setType("preonly")
            automatic.serve(st.getKSP().pc)

    def _off_the_axis(
        self, A: PETSc.Mat, M: PETSc.Mat, start: Vector | None
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """For σ = a + i b, the real pencil ([A, b M; −b M, A], [M, 0; 0, M]).

        Its eigenvalues are all λ − i b and their conjugates, and the halves of its eigenvectors
        span those of (A, M).
        """
        assert self.shift is not None
        comm, b = self.space.comm, self.shift.imag
        twice = replace(
            self,
            shift=self.shift.real,
            wanted=2 * self.wanted,
            carried=2 * self.carried,
            is_symmetric=False,
        )
        with contextlib.ExitStack() as cleanup:
            pencil = [
                PETSc.Mat().createNest(blocks, comm=comm).convert("aij")
                for blocks in ([[A, b * M], [-b * M, A]], [[M, None], [None, M]])
            ]
            for matrix in pencil:
                cleanup.callback(matrix.destroy)
            start = None if start is None else np.tile(start, 2)
            _, rows, iterations = twice.run(pencil[0], pencil[1], start)
        halves = rows.reshape(2 * len(rows), rows.shape[1] // 2)
        sizes, directions = np.linalg.eigh(comm.allreduce(halves @ halves.T))
        is_new = sizes > float(self.parameters.get("eps_tol", TIGHT)) * sizes.max()
        basis = (directions[:, is_new] / sizes[is_new] ** 0.5).T @ halves
        x, y = A.createVecs()
        a, m = (np.array([through(each.mult, row, x, y) for row in basis]) for each in (A, M))
        values, c = np.linalg.eig(np.linalg.solve(*comm.allreduce(np.array([m @ m.T, m @ a.T]))))
        rows = np.where(values.imag < 0, c.imag, c.real).T @ basis
        distances = np.abs(values.real + 1j * np.copysign(values.imag, b) - self.shift)
        ranking = np.argsort(distances, kind="stable")
        return values[ranking].astype(complex), rows[ranking], iterations


def _stopping_test(wanted: int) -> Callable[..., int]:
    waited = itertools.count()

    def test(eps: PETSc.Object, iteration: int, most: int, converged: int, asked: int) -> int:
        if converged >= asked or (converged >= wanted and next(waited) >= _PATIENCE):
            return eps.ConvergedReason.CONVERGED_TOL
        return eps.ConvergedReason.DIVERGED_ITS if iteration >= most else 0

    return test
