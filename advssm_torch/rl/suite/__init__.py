"""Every defense against every attack, as tables and a verdict."""
