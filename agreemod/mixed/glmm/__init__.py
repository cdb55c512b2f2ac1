"""The mixed model of counts."""
