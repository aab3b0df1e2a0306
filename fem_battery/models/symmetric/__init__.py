"""Electrolyte between two lithium electrodes, under each of the paper's theories."""
