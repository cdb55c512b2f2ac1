"""Plots that any model can offer. Internal."""
