"""Meshes of unit cells, made by gmsh or read from its files."""
