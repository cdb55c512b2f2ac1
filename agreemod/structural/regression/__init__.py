"""Regressions of one method on another."""
