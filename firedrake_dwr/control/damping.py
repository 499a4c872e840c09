"""Steps so long that they damp a wave away, in the solution and in the adjoint alike.

No weighted residual then sees it. But dG's damping is known: each step takes ‖[u]‖² from ‖u‖²,
where [u] is the jump at its start.
"""

from __future__ import annotations

import numpy as np

# If the scheme loses no more than this, the next degree's adjoint keeps most of the wave.
_MOST_LOSS = 0.5


def relative_losses(squares: np.ndarray, negligible: float) -> np.ndarray:
    """Each ‖[u]‖² over the solution's whole motion, unless that is a `negligible` share of it.

    A row of `squares` has a step's ‖[u]‖², ‖u − u₀‖² and ‖u‖².
    """
    motion, size = squares[:, 1:].max(axis=0)
    return squares[:, 0] / (max(motion, negligible**2 * size) or np.inf)


def is_overdamped(losses: np.ndarray) -> bool:
    return bool(losses.sum() > _MOST_LOSS)


def least_halvings(losses: np.ndarray, lengths: np.ndarray, order: int) -> np.ndarray:
    """What each step needs, whatever its indicator. −1 lets it join its neighbour."""
    if not is_overdamped(losses):
        # A union multiplies the loss of two steps by 2^order. All unions together must stay safe.
        room = (_MOST_LOSS - losses.sum()) / (2**order * len(losses))
        return np.where(losses > room, 0.0, -1.0)
    halvings = 1.0 * (losses >= losses.mean() / 2) + (losses > _MOST_LOSS / 2)
    # What shorter steps have carried this far lasts, so all later ones must carry it too.
    if (worst := int(losses.argmax())) > 0 and lengths[worst] > 1.5 * lengths[worst - 1]:
        halvings[worst:] = np.maximum(halvings, np.rint(np.log2(lengths / lengths[worst - 1])))[
            worst:
        ]
    return halvings
