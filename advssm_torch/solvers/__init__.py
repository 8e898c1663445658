"""Maximisation over an ellipsoid: exact for a quadratic, by gradients or by search for anything else."""
