"""Kalman and particle recursions on plain arrays."""
