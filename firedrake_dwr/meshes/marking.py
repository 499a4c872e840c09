"""An import path of the first release."""

from firedrake_dwr.marking.strategies import BulkMarking, FixedShareMarking, MeanMarking

__all__ = ["BulkMarking", "FixedShareMarking", "MeanMarking"]
