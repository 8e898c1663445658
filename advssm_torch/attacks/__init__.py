"""Attacks that replace an observation with a plausible one."""
