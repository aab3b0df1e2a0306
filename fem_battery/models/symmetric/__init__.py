"""Symmetric cells: two porous electrodes, or two of lithium under each of the paper's theories."""
