"""Symmetric cells: two porous electrodes, or two of lithium under each of four theories."""
