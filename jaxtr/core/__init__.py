"""The method, on real arrays: no user pytrees and no host code."""
