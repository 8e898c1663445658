"""The attacks of the suite. Each is a class whose instances turn a `Victim` into a perturbation."""
