"""A small compiler: Python formulas on symbolic matrices become machine code."""
