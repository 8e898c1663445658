"""Training of an update rule, and of the agent behind it, against attackers."""
