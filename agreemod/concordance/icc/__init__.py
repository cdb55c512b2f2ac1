"""The intraclass correlation coefficients."""
