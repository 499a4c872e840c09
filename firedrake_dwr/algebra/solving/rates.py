"""How small disturbances of a state evolve: a few modes x e^(−λt) of M x′ + K x = 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from firedrake_dwr.algebra.solving.ladder import finite, released
from firedrake_dwr.algebra.solving.stages import ROUND_OFF, Decoupled
from firedrake_dwr.algebra.transient.operators import Matrix, Operators
from firedrake_dwr.algebra.transient.rule import Step, rule_of
from firedrake_dwr.algebra.transient.scheme import Scheme
from firedrake_dwr.algebra.vectors import Vector, norm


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
        mass = Matrix(operators.matrices(scheme.at(step, 0.5), u, operators.zeros)[1])
        for size in range(count + 1):
            x = inverse.solve(context.solvable(impulse, False)[None], False)[0]
            x = finite(context.unique(x, False), comm)
            whole = norm(x, comm)
            for _ in range(2):
                H[:, size] += (known := comm.allreduce(basis @ x))
                x -= known @ basis
            H[size, size] = norm(x, comm)
            if H[size, size] <= ROUND_OFF * whole:
                break
            basis[size] = x / H[size, size]
            impulse = mass(basis[size])
    values, vectors = np.linalg.eig(H[:size, 1 : size + 1].astype(complex))
    # A constraint has modes with μ = 0, which do not evolve.
    moves = np.abs(values) > ROUND_OFF
    amounts = H[0, 0] * np.linalg.pinv(vectors)[:, :1].ravel()[moves]
    values, vectors = values[moves], vectors.T[moves]
    residuals = H[size, size] * np.abs(vectors[:, -1:].ravel())
    return Disturbance(
        (1 / values - 1) / step.length,
        residuals / np.abs(values) ** 2 / step.length,
        (amounts / values)[:, None] * vectors,
        basis[:size],
    )
