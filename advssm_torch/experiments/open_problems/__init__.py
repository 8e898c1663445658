"""The two problems that the paper leaves open: several steps at once, and an uncertain model."""
