"""Refinement, load balance and the transfer of functions. `adapted` is the way in."""
