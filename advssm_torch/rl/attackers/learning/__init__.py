"""What the attackers that learn share with the hardening."""
