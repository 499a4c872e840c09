"""The error bar, and what a run's levels say of its trustworthiness.

``total`` estimates J(u₂) − J(u), and misses J(exact) − J(u₂). That term shrinks from level to
level by some factor q, so the change Δ of the corrected goal puts it at Δ q / (1 − q).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from firedrake_dwr.control.evidence import Evidence
from firedrake_dwr.control.forecast import GROWTH
from firedrake_dwr.control.policy import Policy
from firedrake_dwr.control.tolerances import NEGLIGIBLE, Tolerances

#: The round-off of a sum of n terms is about this, times √n, times their size.
ROUND_OFF = 8 * float(np.finfo(float).eps)
# A level is a fair yardstick if the error has fallen by this factor since. One may agree by luck.
SEPARATION, _YARDSTICKS = 0.55, 2
# The largest q that is believed, as the allowance has a pole at 1.
_SLOWEST = 0.8
# Mixed conditions and nonlinearity make a corner this much worse than a crack.
_CRACK_MARGIN = 2.0
# A goal that outgrows its last value and estimate by this factor shows no sign of a limit.
_GROWING = 1.3
#: An estimate is doubted if it misses the first share of the error, and earns trust at the second.
_DOUBTFUL_MISS, TRUSTED_MISS = 2 / 3, 1 / 4


@dataclass(frozen=True)
class Verdict:
    """One level's goals against their tolerances. Arrays have an entry for each goal."""

    evidence: Evidence
    #: The part of each bar that stands for what the enriched space misses.
    allowances: np.ndarray
    bars: np.ndarray
    tolerances: np.ndarray
    #: The goals' round-off.
    noise: np.ndarray
    #: The goals that cannot be told from zero, and those whose tolerance is below round-off.
    are_zero: np.ndarray
    are_below_noise: np.ndarray
    #: Whether refinement can gain nothing, as round-off or an inexact solver dominates.
    is_at_noise: bool

    @property
    def met(self) -> np.ndarray:
        return self.bars <= self.tolerances

    @property
    def excess(self) -> float:
        """The largest ratio of an error bar to its tolerance."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(self.bars > 0, self.bars / self.tolerances, 0.0).max())

    @property
    def is_misled(self) -> bool:
        """Whether a goal is not met, and a finer mesh shows more of its error than the estimate."""
        now = self.evidence
        missed = 0.0 if now.finer is None else np.abs(now.finer - now.corrected)
        return bool((missed > np.maximum(now.errors, self.noise))[~self.met].any())

    @property
    def worst(self) -> int:
        """The goal that has the `excess`."""
        return int(np.argmax(self.bars - self.excess * self.tolerances))


class Judge:
    """Compares the levels of one run, whose accepted `verdicts` it holds.

    `inherited` is the verdict that an earlier run reached on this one's first mesh.
    """

    def __init__(
        self, tolerances: Tolerances, policy: Policy, inherited: Verdict | None = None
    ) -> None:
        self.verdicts: list[Verdict] = []
        self.policy = policy
        self._tolerances, self._inherited = tolerances, inherited

    def assess(self, now: Evidence) -> Verdict:
        sizes = now.magnitudes + np.abs(now.values)
        noise = ROUND_OFF * now.size**0.5 * sizes
        # Refinement is futile once the indicators are small beside what the solver leaves.
        is_at_noise = now.activity <= max(now.weights @ noise, NEGLIGIBLE * abs(now.iteration))
        comparable = self.comparable_with(now)
        if now.is_blind:
            allowances, is_at_noise = np.full(len(sizes), np.inf), False
        elif self.was_misled and now.finer is not None:
            allowances, comparable = np.zeros(len(sizes)), []
        elif comparable:
            allowances = _extrapolated(now, comparable)
        else:
            allowances = self._first_allowances(now, is_at_noise)
        allowances = np.maximum(allowances, _lagging(now, comparable))
        known = now.errors + now.missed
        allowances = np.maximum(allowances, _by_finer_mesh(now) - known - now.leads)
        allowances[_is_growing(now, self.comparable_with(now), noise)] = np.inf
        bars = known + allowances
        if now.paper_bars is not None and not (self.policy.confirm or now.is_blind):
            bars = now.paper_bars
        bars = np.maximum(bars + now.leads, noise)
        have_vanished = self._have_vanished(now.size, bars) | (bars <= 2 * noise)
        are_zero = (np.abs(now.corrected) <= bars) & have_vanished
        tolerances = self._tolerances.at(now.corrected, are_zero, now.magnitudes)
        are_below_noise = (self._tolerances.at(sizes) < noise) & (not now.is_blind)
        verdict = Verdict(
            now, allowances, bars, tolerances, noise, are_zero, are_below_noise, is_at_noise
        )
        return replace(verdict, is_at_noise=False) if verdict.is_misled else verdict

    @property
    def was_misled(self) -> bool:
        """Whether the last level's estimate failed, so that a finer mesh is the better guide."""
        return bool(self.verdicts) and self.verdicts[-1].is_misled

    def comparable_with(self, now: Evidence) -> list[Evidence]:
        """The earlier levels of the same degree. Another's enriched space misses another share."""
        earlier = (each.evidence for each in self.verdicts if each.evidence.degree == now.degree)
        # In time, a level may be better and yet smaller. One that was blind solved another problem.
        return [e for e in earlier if (not e.is_blind if now.steps else e.dofs < now.dofs)]

    def distrusts_recovery(self, now: Evidence) -> bool:
        """Whether this level shows that the recovered weights of the one before misled.

        η_u and η_z cannot tell: they are small too when recovery adds far too little.
        """
        if not self.policy.is_wary or "primal" in now.solved:
            return False
        if not self.verdicts:
            return now.recovery_needs_evidence
        before = self.verdicts[-1].evidence
        errors = now.corrected - before.values
        allowed = TRUSTED_MISS if now.recovery_needs_evidence else _DOUBTFUL_MISS
        return bool(now.weights @ (abs(errors - before.recovered) - allowed * abs(errors)) > 0)

    def _have_vanished(self, size: int, bars: np.ndarray) -> np.ndarray:
        known = self._inherited.are_zero if self._inherited else np.zeros(len(bars), dtype=bool)
        # On a coarse mesh many a goal is below its bar. A zero one stays so through two full steps.
        if not self.verdicts or size < GROWTH**2 * self.verdicts[0].evidence.size:
            return known
        earlier = np.nan_to_num([verdict.bars for verdict in self.verdicts], posinf=0)
        return known | (GROWTH * bars <= earlier.max(axis=0))

    def _first_allowances(self, now: Evidence, is_at_noise: bool) -> np.ndarray:
        # With nothing to compare with, the bar takes in the estimate's every cancellation.
        # At a new degree, it goes halfway to the share of that which the last bar took in.
        uncancelled = now.activity / now.weights
        if self.verdicts and (last := self.verdicts[-1]).evidence.activity:
            surviving = last.bars * last.evidence.weights / last.evidence.activity
            uncancelled *= np.minimum(surviving, 1) ** 0.5
        allowances = np.maximum(now.errors, uncancelled)
        # Only a second mesh shows what recovery misses, or a term that both spaces share.
        if not is_at_noise and (self.policy.weights == "recover" or now.needs_second_mesh):
            allowances[:] = np.inf
        if self.verdicts:
            return allowances * most_missed(now.degree)
        if (before := self._inherited) and before.evidence.activity and now.activity:
            change = now.activity / before.evidence.activity
            return np.minimum(allowances, before.allowances * change)
        return allowances


def most_missed(degree: int) -> float:
    """The most that the next degree misses in a corner, over what it sees.

    At a crack the error falls like p⁻². Above degree 2, that leaves more than it removes.
    """
    return _CRACK_MARGIN * degree**2 / (2 * degree + 1) if degree > 2 else 1.0


def _extrapolated(now: Evidence, earlier: list[Evidence]) -> np.ndarray:
    found, is_separated = [], False
    for before in reversed(earlier):
        # The indicators' fall is immune to cancellation, but overstates q after a level of
        # recovered weights. The error's own fall and the theory's may overrule it together.
        with np.errstate(divide="ignore", invalid="ignore"):
            hindsight = now.errors / np.abs(now.corrected - before.values)
            if "primal" in before.solved & now.solved:
                hindsight = np.fmax(hindsight, now.errors / before.errors)
            expected = np.fmax(hindsight, (before.dofs / now.dofs) ** now.rate)
            q = np.fmin(expected, np.float64(now.activity) / before.activity).clip(0, _SLOWEST)
        is_separated |= q.max() <= SEPARATION and now.activity < before.activity
        if q.max() <= SEPARATION or before is earlier[0]:
            change = np.abs(now.corrected - before.corrected)
            # A term that is missed so badly has a lower order.
            q = np.where(misses_too_much(before, now), np.minimum(q**0.5, _SLOWEST), q)
            found.append(change * q / (1 - q))
    # Levels that are alike agree, whatever they miss. So they are no better than a first one.
    alike = np.maximum(now.errors, now.activity / now.weights) * (not is_separated)
    return np.max([*found[:_YARDSTICKS], alike], axis=0)


def _by_finer_mesh(now: Evidence) -> np.ndarray | float:
    """The errors as a finer mesh shows them. What it adds may fall as slowly as √h, at a jump."""
    if now.finer is None:
        return 0.0
    q = 2 ** (-now.halvings / 2)
    return np.abs(now.finer - now.values) + np.abs(now.finer - now.corrected) * q / (1 - q)


def _is_growing(now: Evidence, earlier: list[Evidence], noise: np.ndarray) -> np.ndarray:
    """Whether a finer mesh has made a goal far larger than a coarser one could foresee.

    A flux through a layer that no mesh has resolved grows like 1 / h, to an unknown end.
    """
    pairs = [(now.corrected, before) for before in earlier[-1:]]
    pairs += [] if now.finer is None else [(now.finer, now)]
    grown = [abs(new) > _GROWING * (abs(old.values) + old.errors + noise) for new, old in pairs]
    return np.any(grown, axis=0)


def _lagging(now: Evidence, earlier: list[Evidence]) -> np.ndarray:
    """A corrected goal that keeps moving by a share s of what the goal does, misses that share.

    The next degree then gains little, as at a jump, and the error is the estimate over 1 − s.
    """
    # In time the adjoint is always solved.
    solved = [each for each in earlier if each.steps or "primal" in each.solved]
    moves = np.array([now.values - each.values for each in solved]).reshape(-1, len(now.values))
    changes = np.array([now.corrected - each.corrected for each in solved]).reshape(moves.shape)
    shows = np.abs(moves) > TRUSTED_MISS * now.errors
    shares = np.divide(changes, moves, out=np.zeros_like(moves), where=shows).real
    # An earlier level may have had another error, which the estimate did hold.
    shows &= np.cumsum(shows[::-1], axis=0)[::-1] <= _YARDSTICKS
    is_lasting = ((shares > TRUSTED_MISS) | ~shows).all(axis=0)
    share = np.maximum(is_lasting * (shares * shows).max(axis=0, initial=0), now.lag)
    share = share.clip(max=_SLOWEST)
    return now.errors * share / (1 - share)


def misses_too_much(before: Evidence, later: Evidence) -> np.ndarray:
    """Whether even solved weights would have missed more than they saw, as `later` shows."""
    seen = before.errors
    if "primal" not in before.solved:
        with np.errstate(divide="ignore", invalid="ignore"):
            seen = seen * np.fmax(later.errors / np.abs(later.recovered), 1.0)
    return np.abs(later.corrected - before.corrected) > most_missed(later.degree) * seen
