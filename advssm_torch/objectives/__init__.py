"""How harmful a belief is. One objective serves the attacker and the defender."""
