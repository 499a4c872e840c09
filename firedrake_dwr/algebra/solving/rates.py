"""How small disturbances of a state evolve: a few modes x e^(−λt) of M x′ + K x = 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firedrake_dwr.algebra.solving.ladder import finite, released
from firedrake_dwr.algebra.solving.stages import ROUND_OFF, Decoupled, free_rows, shifted
from firedrake_dwr.algebra.transient.operators import Matrix, Operators
from firedrake_dwr.algebra.transient.rule import Moment, Step, rule_of
from firedrake_dwr.algebra.transient.scheme import Scheme
from firedrake_dwr.algebra.vectors import Vector, dot, norm

# A mode with a smaller μ is too fast for the step to tell, or belongs to a constraint.
_FASTEST = 0.05
_BESIDE, _ITERATIONS = 0.01, 8


class Disturbance(NamedTuple):
    """The `rates` λ of its modes, and how far each may be off."""

    rates: np.ndarray
    doubts: np.ndarray
    #: Its part in each mode is a row of `shares` times the `basis`.
    shares: np.ndarray
    basis: np.ndarray


def disturbance(
    operators: Operators, step: Step, u: Vector, impulse: Vector, count: int
) -> Disturbance:
    """What the `impulse` M x sets off near `u`, in at most so many modes.

    It is Arnoldi's method for one `step` of backward Euler, whose eigenvalues are μ = 1 / (1 + kλ).
    SLEPc would do, but is optional.
    """
    scheme, context, comm = Scheme(operators, rule_of(0)), operators.context, operators.comm
    basis, H = np.zeros((count + 1, len(u))), np.zeros((count + 1, count + 1))
    with released(Decoupled(scheme, step, u[None])) as inverse:
        mass = operators.matrices(scheme.at(step, 0.5), u, operators.zeros)[1]
        # A norm that held the pressure would show growth where there is only a constraint.
        starts, _, entries = mass.getValuesCSR()
        weights, times_mass = np.diff(np.append(0, np.abs(entries).cumsum())[starts]), Matrix(mass)
        for size in range(count + 1):
            x = inverse.solve(context.solvable(impulse, False)[None], False)[0]
            x = finite(context.unique(x, False), comm)
            whole = dot(weights * x, x, comm) ** 0.5
            for _ in range(2):
                H[:size, size] += (known := comm.allreduce(basis[:size] @ (weights * x)))
                x -= known @ basis[:size]
            H[size, size] = dot(weights * x, x, comm) ** 0.5
            if H[size, size] <= ROUND_OFF * whole:
                break
            basis[size] = x / H[size, size]
            impulse = times_mass(basis[size])
    values, vectors = np.linalg.eig(H[:size, 1 : size + 1])
    moves = np.abs(values) > _FASTEST
    left = np.linalg.pinv(vectors)[moves]
    values, vectors = values[moves], vectors.T[moves]
    residuals = H[size, size] * np.abs(vectors[:, -1:].ravel())
    return Disturbance(
        (1 / values - 1) / step.length,
        residuals / np.abs(values) ** 2 / step.length,
        H[0, 0] * left[:, :1] / values[:, None] * vectors,
        basis[:size],
    )


def distance_from_rates(
    operators: Operators, at: Moment, u: Vector, rate: complex, mode: Vector
) -> float:
    """How far `rate` is from a true one, by inverse iteration from its `mode`.

    A wave's modes are far from orthogonal, so a small doubt does not show that.
    """
    comm, context, sizes = operators.comm, operators.context, []
    matrices, x = free_rows(operators, at, u, operators.zeros), np.array([mode.real, mode.imag])
    times_mass, x = Matrix(operators.matrices(at, u, operators.zeros)[1]), x[: 1 + bool(rate.imag)]
    # Just beside it, the matrix is regular even if the rate is exact.
    with released(
        shifted(operators, matrices[0], matrices[1], -rate - _BESIDE * rate.real)
    ) as inverse:
        for _ in range(_ITERATIONS):
            x = inverse.solve(
                np.array([context.solvable(times_mass(row), False) for row in x]), False
            )
            sizes.append(norm(x.ravel(), comm))
            x = np.array([context.unique(row, False) for row in x]) / sizes[-1]
    return float(np.exp(-np.log(sizes[2:]).mean()))
