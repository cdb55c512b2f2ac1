"""Bioequivalence in a crossover."""
