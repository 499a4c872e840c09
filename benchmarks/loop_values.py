"""The goals of `loops.py`, by spectral methods in NumPy that share nothing with the package."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.fft import dct, idct
from scipy.integrate import quad, solve_ivp


def _at_end(rate: Callable, start: np.ndarray, end: float, method: str = "DOP853") -> np.ndarray:
    return solve_ivp(lambda _, y: rate(y), (0, end), start, method, rtol=1e-10, atol=1e-12).y[:, -1]


def _chebyshev(n: int, length: float) -> tuple[np.ndarray, np.ndarray, Callable]:
    """Points, the matrix of the derivative, and the polynomial through some values."""
    x = length * (1 - np.cos(np.pi * np.arange(n + 1) / n)) / 2
    signs = (-1.0) ** np.arange(n + 1) * np.r_[2, np.ones(n - 1), 2]
    D = np.outer(signs, 1 / signs) / (np.subtract.outer(x, x) + np.eye(n + 1))
    return x, D - np.diag(D.sum(axis=1)), lambda y: np.polynomial.Chebyshev.fit(x, y, n)


@cache
def burgers(viscosity: float, end: float, n: int = 64) -> float:
    x, D, through = _chebyshev(n, 1)
    # From the values inside to all, with no slope at the ends.
    whole = np.eye(n + 1)[:, 1:-1]
    whole[[0, -1]] = -np.linalg.solve(D[np.ix_([0, -1], [0, -1])], D[[0, -1], 1:-1])

    def rate(inside: np.ndarray) -> np.ndarray:
        slope = D @ (u := whole @ inside)
        return (viscosity * D @ slope - u * slope)[1:-1]

    u = through(whole @ _at_end(rate, np.sin(np.pi * x[1:-1]), end, "Radau"))
    return float((u * u).integ(lbnd=0)(1))


@cache
def camassa_holm(end: float, place: float, n: int = 2048) -> float:
    x, k = 40 * np.arange(n) / n, 2 * np.pi * np.fft.rfftfreq(n, 40 / n)
    sech = [1 / np.cosh(x - centre) for centre in (403 / 15, 203 / 15)]

    def rate(m: np.ndarray) -> np.ndarray:
        modes = np.fft.rfft(m) / (1 + k**2)
        u, slope = np.fft.irfft(modes), np.fft.irfft(1j * k * modes)
        return -m * slope - np.fft.irfft(1j * k * np.fft.rfft(m * u))

    # For u = sech, u − u″ = 2 sech³.
    modes = np.fft.rfft(_at_end(rate, 0.4 * sech[0] ** 3 + sech[1] ** 3, end)) / (1 + k**2)
    return float((2 * modes @ np.exp(1j * k * place) - modes[0]).real / n)


def advection(sharpness: float) -> float:
    """The bell has come to lie under the goal's weight, and the cone beside it."""
    x, y = np.meshgrid(*[(np.arange(2000) + 0.5) / 2000] * 2)
    bell, cone = (
        np.minimum(np.hypot(x - a, y - b) / 0.15, 1) for a, b in ((0.5, 0.25), (0.75, 0.5))
    )
    weight = np.exp(-sharpness * ((x - 0.5) ** 2 + (y - 0.25) ** 2))
    return float((((1 + np.cos(np.pi * bell)) / 4 + 1 - cone) * weight).mean())


@cache
def benney_luke(small: float, end: float, place: float, n: int = 1024) -> float:
    """In cosines, whose slopes vanish at both walls. Mirrored, the problem is periodic."""
    x, k = 10 * (np.arange(n) + 0.5) / n, np.pi / 10 * np.arange(n)

    def slope(y: np.ndarray, parity: int) -> np.ndarray:
        modes = np.fft.rfft(np.append(y, parity * y[::-1]))
        return np.fft.irfft(1j * np.append(k, 0) * modes)[:n]

    def rate(y: np.ndarray) -> np.ndarray:
        phi, eta = np.split(y, 2)
        speed = slope(phi, 1)
        first = dct(-eta - small / 2 * speed**2)
        second = dct(-slope((1 + small * eta) * speed, -1)) + 2 / 3 * small * k**4 * dct(phi)
        return idct(np.array([first, second]) / (1 + small / 2 * k**2)).ravel()

    start = np.append(2 / 3 * (np.tanh((x - 5) / 2) + 1), np.cosh((x - 5) / 2) ** -2 / 3)
    modes = dct(_at_end(rate, start, end)[n:]) / n
    return float(modes @ np.cos(k * place) - modes[0] / 2)


def ricker(t: float) -> float:
    """Ricker's wavelet of 4 Hz."""
    square = (4 * np.pi * (t - 0.3)) ** 2
    return (1 - 2 * square) * np.exp(-square)


@cache
def wave(speed: float, sharpness: float, time: float, point: tuple[float, float]) -> float:
    """Duhamel's formula, for each mode of the square that a source in its middle excites."""
    k = np.pi * np.arange(0, 50, 2)
    shape = np.sqrt(np.pi / sharpness) * np.exp(-(k**2) / 4 / sharpness) * np.cos(k / 2)
    along_x, along_y = (np.where(k, 2, 1) * shape * np.cos(k * x) for x in point)
    weights, frequencies = np.outer(along_x, along_y), speed * np.hypot.outer(k, k)

    def response(s: float) -> float:
        return ricker(s) * (time - s) * (weights * np.sinc(frequencies * (time - s) / np.pi)).sum()

    return quad(response, 0, time, epsabs=1e-14, limit=200)[0]
