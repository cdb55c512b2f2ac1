"""Tables of several fits. Internal."""
