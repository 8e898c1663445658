"""An audit's findings, as text and figures."""
