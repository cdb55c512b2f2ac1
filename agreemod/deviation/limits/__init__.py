"""Bland and Altman's limits of agreement."""
