"""The ways to run a filter over a series. `stepwise.py` is the definition, and `choose.py` picks one."""
