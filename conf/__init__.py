"""Hydra configuration of the `advssm` command."""
