"""Stable-Baselines3 checkpoints as differentiable agents."""
