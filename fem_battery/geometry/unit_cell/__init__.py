"""Periodic cells of particles: lattices, packings and binder."""
