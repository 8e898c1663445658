"""Stable-Baselines3 checkpoints, modules and functions as differentiable agents."""
