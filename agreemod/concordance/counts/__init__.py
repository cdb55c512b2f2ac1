"""The concordance correlation coefficient of counts."""
