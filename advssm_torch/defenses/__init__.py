"""Blind update rules that resist plausible observations."""
