"""The concordance correlation coefficient."""
