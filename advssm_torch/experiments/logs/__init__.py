"""Experiments on a recorded sensor log."""
