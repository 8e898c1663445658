"""The figures of closed-loop runs and of sweeps."""
