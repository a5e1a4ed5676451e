"""Linear algebra at a minimiser, for derivatives of the solution and for its covariance."""
