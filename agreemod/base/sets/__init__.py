"""One specification, fitted to many outcomes and subgroups. Internal."""
