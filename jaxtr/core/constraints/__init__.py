"""Constraints, as outer iterations around the stages."""
