"""From a configuration to a run folder. This file imports nothing, so the command starts without torch."""
