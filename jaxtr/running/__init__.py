"""Compiled programs, the host loop around them, and their derivatives."""
