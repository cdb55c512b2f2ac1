"""The covariance of a subject's readings: its terms and its errors."""
