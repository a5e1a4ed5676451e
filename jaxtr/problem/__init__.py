"""Turns the objective and parameters that a user has into the flat problem of the core."""
