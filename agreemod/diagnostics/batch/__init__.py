"""The shared checks for many outcomes at once: their verdicts, without their figures."""
