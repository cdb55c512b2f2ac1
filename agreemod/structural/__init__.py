"""Why methods differ: structural models and regressions."""
