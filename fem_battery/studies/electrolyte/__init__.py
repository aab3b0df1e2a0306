"""Experiments on a symmetric lithium cell."""
