"""The goal of a steady problem."""
