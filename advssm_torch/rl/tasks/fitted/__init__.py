"""Tasks whose model is fitted to an agent's own episodes."""
