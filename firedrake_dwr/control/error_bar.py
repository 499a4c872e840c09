"""The error bar, and what a run's levels say of its trustworthiness.

``total`` estimates J(u₂) − J(u), and misses J(exact) − J(u₂). That term shrinks from level to
level by some factor q, so the change Δ of the corrected goal puts it at Δ q / (1 − q).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from firedrake_dwr.problems.steady.weights import LevelEstimate

_EPSILON = float(np.finfo(float).eps)
# A level is a fair yardstick if the error has fallen by this factor since.
_SEPARATION = 0.55
_SLOWEST = 0.8
_GROWTH_TO_SHOW_ZERO = 16
# The share of the error that recovered weights may miss: before they are doubted, and if they
# have yet to earn trust.
_DOUBTFUL_MISS = 2 / 3
_TRUSTED_MISS = 1 / 4


@dataclass(frozen=True)
class Verdict:
    """One level's goals against their tolerances. Arrays have an entry for each goal."""

    dofs: int
    #: The sum of the absolute indicators, which no cancellation makes small.
    activity: float
    values: np.ndarray
    corrected: np.ndarray
    #: The errors as recovered weights estimated them.
    recovered: np.ndarray
    #: The part of each bar that stands for what the enriched space misses.
    allowances: np.ndarray
    bars: np.ndarray
    tolerances: np.ndarray
    #: The goals that cannot be told from zero.
    are_zero: np.ndarray
    #: The goals whose tolerance is below their round-off.
    are_below_noise: np.ndarray
    #: Whether the enriched primal problem was solved.
    is_confirmed: bool
    #: Whether refinement can gain nothing, as round-off or an inexact solver dominates.
    is_at_noise: bool

    @property
    def met(self) -> np.ndarray:
        return self.bars <= self.tolerances

    def solved_errors(self, later: np.ndarray, later_recovered: np.ndarray) -> np.ndarray:
        """The errors that solved weights would have shown, going by a later level's."""
        errors = np.abs(self.corrected - self.values)
        if self.is_confirmed:
            return errors
        with np.errstate(divide="ignore", invalid="ignore"):
            return errors * np.fmax(np.abs(later / later_recovered), 1.0)

    @property
    def excess(self) -> float:
        """The largest ratio of an error bar to its tolerance."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(self.bars > 0, self.bars / self.tolerances, 0.0).max())


class Judge:
    """Compares the levels of one ``solve()``. `rate` is the best order in the unknowns.

    `inherited` is the verdict that an earlier ``solve()`` reached on this one's first mesh.
    """

    def __init__(self, rate: float, inherited: Verdict | None) -> None:
        self.verdicts: list[Verdict] = []
        self._rate = rate
        self._inherited = inherited

    def assess(self, estimate: LevelEstimate) -> Verdict:
        level, parts, options = estimate.level, estimate.parts, estimate.level.options
        dofs, activity = level.low.space.dim(), estimate.indicators.activity
        values, weights = estimate.low.values, np.abs(estimate.weights)
        is_single = not level.problem.goals.names
        corrected = np.array([parts.corrected_goal]) if is_single else parts.enriched.state.values
        errors = np.abs(corrected - values)
        noise = 8 * _EPSILON * dofs**0.5 * (estimate.magnitudes + np.abs(values))

        is_at_noise = activity <= weights @ noise or activity <= 0.1 * abs(parts.iteration)
        if estimate.is_blind:
            allowances, is_at_noise = np.full(len(values), np.inf), False
        elif self.verdicts:
            allowances = self._extrapolated(estimate, corrected)
        else:
            allowances = self._first_allowances(estimate, errors, is_at_noise)
        bars = np.maximum(errors + allowances, np.abs(parts.enriched.state.values - values))
        weight_parts = abs(parts.primal_weight) + abs(parts.adjoint_weight)
        if is_single and not options.confirm and not estimate.is_blind:
            # The paper's step 6.
            bars[:] = abs(parts.eta) + weight_parts
        elif is_single and estimate.has_solved("primal", "adjoint"):
            # What an inexact enriched solver has left.
            bars += weight_parts
        bars = np.maximum(bars + estimate.roughness.total / weights, noise)
        are_zero = (np.abs(corrected) <= bars) & (
            self._have_vanished(dofs, bars) | (bars <= 2 * noise)
        )
        return Verdict(
            dofs=dofs,
            activity=activity,
            values=values,
            corrected=corrected,
            recovered=estimate.recovered_errors,
            allowances=allowances,
            bars=bars,
            tolerances=options.tolerances.at(corrected, are_zero, estimate.magnitudes),
            are_zero=are_zero,
            are_below_noise=options.tolerances.at(estimate.magnitudes + np.abs(values)) < noise,
            is_confirmed=estimate.has_solved("primal"),
            is_at_noise=is_at_noise,
        )

    def distrusts_recovery(self, estimate: LevelEstimate, verdict: Verdict) -> bool:
        """Whether this level shows that the recovered weights of the one before misled.

        η_u and η_z cannot tell: they are small too when recovery adds far too little.
        """
        if not self.verdicts:
            return estimate.recovery_needs_evidence
        before, weights = self.verdicts[-1], np.abs(estimate.weights)
        errors = verdict.corrected - before.values
        allowed = _TRUSTED_MISS if estimate.recovery_needs_evidence else _DOUBTFUL_MISS
        return bool(
            weights @ np.abs(errors - before.recovered) > allowed * weights @ np.abs(errors)
        )

    def doubts(self, labels: list[str]) -> list[str]:
        """Warnings that the last levels call for."""
        if len(self.verdicts) < 4:
            return []
        *earlier, last = self.verdicts[-4:]
        messages = []
        for i, label in enumerate(labels):
            errors = np.array([abs(v.corrected[i] - v.values[i]) for v in (*earlier, last)])
            # How far each earlier corrected goal was off, as the last one shows.
            missed = np.array([abs(last.corrected[i] - v.corrected[i]) for v in earlier])
            seen = [
                v.solved_errors(last.corrected - last.values, last.recovered)[i] for v in earlier
            ]
            if last.is_at_noise or last.bars[i] < 0.1 * last.tolerances[i]:
                continue
            if (
                not last.met[i]
                and errors[2:].min() >= errors[0]
                and last.activity >= earlier[0].activity
            ):
                messages.append(
                    f"{label} is not converging: its estimated error has not fallen in three "
                    "levels. It may be infinite, as a derivative is in a singularity. Use a mean "
                    "over a small region, or move the point."
                )
            elif (missed > seen).all() and last.allowances[i] > errors[3]:
                messages.append(
                    f"Saturation is failing for {label}: on the last levels the enriched solution "
                    "missed more than half of the error, so the estimate is too small. The error "
                    'bar allows for this only roughly. Try weights="solve", a larger enrichment '
                    "or a smoother goal."
                )
        return messages

    def _have_vanished(self, dofs: int, bars: np.ndarray) -> np.ndarray:
        """On a coarse mesh many a goal is below its bar. A zero one stays so as that falls."""
        known = self._inherited.are_zero if self._inherited else np.zeros(len(bars), dtype=bool)
        if not self.verdicts or dofs < _GROWTH_TO_SHOW_ZERO * self.verdicts[0].dofs:
            return known
        earlier = np.array([verdict.bars for verdict in self.verdicts])
        return known | (4 * bars <= np.where(np.isfinite(earlier), earlier, 0.0).max(axis=0))

    def _first_allowances(
        self, estimate: LevelEstimate, errors: np.ndarray, is_at_noise: bool
    ) -> np.ndarray:
        level, activity = estimate.level, estimate.indicators.activity
        # With nothing to compare with, the bar takes in the estimate's every cancellation.
        allowances = np.maximum(errors, activity / np.abs(estimate.weights))
        # Only a second mesh shows what recovery misses, or a term in h that both spaces share.
        if not is_at_noise and (level.options.weights == "recover" or level.problem.cell_sizes()):
            allowances[:] = np.inf
        if (before := self._inherited) and before.activity and activity:
            return np.minimum(allowances, before.allowances * activity / before.activity)
        return allowances

    def _extrapolated(self, estimate: LevelEstimate, corrected: np.ndarray) -> np.ndarray:
        dofs, activity = estimate.level.low.space.dim(), estimate.indicators.activity
        values = estimate.low.values
        allowances = np.zeros(len(corrected))
        yardsticks = 0
        for before in reversed(self.verdicts):
            # The indicators' fall is immune to cancellation, but overstates q after a level of
            # recovered weights. The error's own fall and the theory's may overrule it together.
            with np.errstate(divide="ignore", invalid="ignore"):
                hindsight = np.abs((corrected - values) / (corrected - before.values))
                expected = np.fmax(hindsight, (before.dofs / dofs) ** self._rate)
                q = np.fmin(expected, np.float64(activity) / before.activity).clip(max=_SLOWEST)
            if q.max() <= _SEPARATION or before is self.verdicts[0]:
                change = np.abs(corrected - before.corrected)
                # If even solved weights would have missed more than they saw, the term that they
                # miss has a lower order.
                is_slower = change > before.solved_errors(
                    corrected - values, estimate.recovered_errors
                )
                q = np.where(is_slower, np.minimum(q**0.5, _SLOWEST), q)
                missed = change * q / (1 - q)
                # Two yardsticks, lest one agree by luck.
                allowances = np.maximum(allowances, missed)
                yardsticks += 1
            if yardsticks == 2:
                break
        return allowances
