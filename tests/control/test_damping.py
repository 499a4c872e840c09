"""Steps that damp a wave away, for the oscillator u′ = iu, whose scheme is known by hand."""

import numpy as np
import pytest

from firedrake_dwr.control.damping import is_overdamped, least_halvings, relative_losses


def oscillator(lengths, rest=0.0):
    """Backward Euler's losses, and the share of the energy that is left at the end."""
    u = np.cumprod([1, *(1 / (1 - 1j * np.asarray(lengths)))])
    squares = np.abs([np.diff(u), u[1:] - u[0], rest + u[1:]]).T ** 2
    return relative_losses(squares, 1e-6), abs(u[-1]) ** 2


def halved(lengths, halvings):
    counts = np.exp2(halvings).astype(int)
    return np.repeat(lengths / counts, counts)


@pytest.mark.parametrize("rest", [0, 300])
@pytest.mark.parametrize("steps", [4, 8, 40, 400])
def test_steps_are_blind_if_the_next_degree_loses_the_wave_too(steps, rest):
    z = 20j / steps
    kept_by_next_degree = abs((1 + z / 3) / (1 - 2 * z / 3 + z**2 / 6)) ** (2 * steps)
    losses, _ = oscillator(np.full(steps, 20 / steps), rest)
    assert is_overdamped(losses) == (kept_by_next_degree < 0.5)


def test_a_state_at_rest_and_its_round_off_lose_nothing():
    for squares in ([0.0, 0.0, 0.0], [1e-30, 1e-30, 1.0]):
        assert not is_overdamped(relative_losses(np.array([squares] * 5), 1e-6))


def test_a_few_levels_let_a_lost_wave_swing():
    lengths, levels = np.full(4, 5.0), 1
    while is_overdamped(losses := oscillator(lengths)[0]):
        lengths, levels = halved(lengths, least_halvings(losses, lengths, 1)), levels + 1
    assert levels <= 4 and len(lengths) < 40 and lengths[0] < np.pi / 4


def test_short_steps_that_have_carried_a_wave_so_far_go_on_to_the_end():
    lengths = np.array([*[1 / 64] * 64, 4, 4, 4])
    losses, _ = oscillator(lengths)
    assert (halved(lengths, least_halvings(losses, lengths, 1)) <= 1 / 64).all()


@pytest.mark.parametrize("steps", [256, 512, 1024, 4096])
def test_steps_join_only_if_the_wave_survives_it(steps):
    lengths = np.full(steps, 20 / steps)
    may_join = least_halvings(oscillator(lengths)[0], lengths, 1) < 0
    assert may_join.all() == (steps >= 1024)
    assert not (may_join.all() and is_overdamped(oscillator(2 * lengths[::2])[0]))
