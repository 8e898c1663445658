"""The filter and smoother of a linear model in a few large torch calls."""
