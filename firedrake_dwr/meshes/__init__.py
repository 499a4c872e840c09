"""Marking, refinement, load balance and the transfer of functions."""
