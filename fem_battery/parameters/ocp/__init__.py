"""Measured open-circuit potentials, and their fits."""
