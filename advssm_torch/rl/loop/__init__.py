"""The closed loop of plant, sensor, attacker, filter and agent."""
