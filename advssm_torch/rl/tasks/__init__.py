"""Tasks: a Gymnasium environment that supplies the truth, and a torch model for the filter and the attacker."""
