"""The structural equation models."""
