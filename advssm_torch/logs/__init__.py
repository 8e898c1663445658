"""Recorded sensor logs: reading them, auditing them, and reporting what was found."""
