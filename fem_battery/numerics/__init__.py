"""Finite elements, linear solvers, splines and derivatives. No electrochemistry."""
