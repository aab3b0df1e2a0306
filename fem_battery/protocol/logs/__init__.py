"""Cyclers' logs: which column is which, and what the others show of units, signs and gaps."""
