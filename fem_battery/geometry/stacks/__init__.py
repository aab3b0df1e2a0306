"""Microstructures stacked across a layer of the cell, for the resolved model."""
