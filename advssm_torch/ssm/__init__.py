"""State-space models, Gaussian beliefs and the plausibility ellipsoid."""
