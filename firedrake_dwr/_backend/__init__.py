"""All that the package takes from PyOP2, and from the insides of Firedrake, FInAT and UFL."""
