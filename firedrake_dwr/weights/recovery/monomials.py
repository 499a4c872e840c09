"""The monomials ξ^α up to a total degree, ordered by degree, and C code to handle them."""

from __future__ import annotations

import itertools
import math

import numpy as np

from firedrake_dwr.weights.recovery.loops import constants


def exponents(dimension: int, degree: int) -> list[tuple[int, ...]]:
    """The multi-indices α with |α| ≤ degree."""
    box = itertools.product(range(degree + 1), repeat=dimension)
    return sorted((alpha for alpha in box if sum(alpha) <= degree), key=sum)


def norm_weights(dimension: int, degree: int) -> np.ndarray:
    """The weights α! / |α|! of Bombieri's norm Σ w c², which a rotation leaves alone."""
    return np.array(
        [
            math.prod(map(math.factorial, alpha)) / math.factorial(sum(alpha))
            for alpha in exponents(dimension, degree)
        ]
    )


def evaluation_code(dimension: int, degree: int) -> str:
    """Declare TERMS, and ``monomials``, which uses ξ^α = ξ[AXIS[α]] ξ^LOWER[α]."""
    alphas = exponents(dimension, degree)
    axes = [int(np.argmax(alpha)) for alpha in alphas]
    lower = [0] + [
        alphas.index(_step(alpha, axis, -1))
        for alpha, axis in zip(alphas[1:], axes[1:], strict=True)
    ]
    return constants(TERMS=len(alphas), AXIS=np.array(axes), LOWER=np.array(lower)) + _MONOMIALS


def substitution_code(dimension: int, degree: int) -> str:
    """Declare ``substitute``, after `evaluation_code`."""
    alphas = exponents(dimension, degree)
    higher = [
        [alphas.index(_step(alpha, axis, 1)) for axis in range(dimension)]
        for alpha in exponents(dimension, degree - 1)
    ]
    sizes = [len(exponents(dimension, sum(alpha))) for alpha in alphas]
    tables = constants(HIGHER=np.array(higher), UP_TO_DEGREE_OF=np.array(sizes))
    return tables + _SUBSTITUTE


def _step(alpha: tuple[int, ...], axis: int, step: int) -> tuple[int, ...]:
    return (*alpha[:axis], alpha[axis] + step, *alpha[axis + 1 :])


_MONOMIALS = """
static inline void monomials(const double *xi, double *values)
{
  values[0] = 1;
  for (int a = 1; a < TERMS; a++) values[a] = xi[AXIS[a]] * values[LOWER[a]];
}
"""

_SUBSTITUTE = """
/* S with monomials(A xi + c) = S monomials(xi). */
static inline void substitute(double A[TDIM][TDIM], const double *c, double S[TERMS][TERMS])
{
  EACH(a, TERMS) EACH(b, TERMS) S[a][b] = 0;
  S[0][0] = 1;
  for (int a = 1; a < TERMS; a++)
    EACH(b, UP_TO_DEGREE_OF[LOWER[a]]) {
      const double factor = S[LOWER[a]][b];
      S[a][b] += c[AXIS[a]] * factor;
      EACH(i, TDIM) S[a][HIGHER[b][i]] += A[AXIS[a]][i] * factor;
    }
}
"""
