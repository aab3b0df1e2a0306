"""Fit factors on a cell's numbers and laws to measured voltages and impedance spectra."""
