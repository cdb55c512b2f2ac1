"""The total deviation index and the coverage probability."""
