"""The second stage: an iteration with every preconditioner and its own stopping test."""
