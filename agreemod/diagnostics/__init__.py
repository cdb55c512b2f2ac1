"""The checks of a design and of a fit, for every model."""
