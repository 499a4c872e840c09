"""Higher-order approximations in the enriched space, recovered without a solve."""

from firedrake_dwr.weights.recovery.fields import Recovery, check_recovery

__all__ = ["Recovery", "check_recovery"]
