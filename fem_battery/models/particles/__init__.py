"""Lithium transport inside the particles that stand at each node of an electrode."""
