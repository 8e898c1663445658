"""Only what stored agents name by its module. The agents themselves are in `rl/agents/`."""
