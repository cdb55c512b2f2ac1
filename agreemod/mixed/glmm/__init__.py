"""Generalized linear mixed models, with normal effects of subjects and of their methods."""
