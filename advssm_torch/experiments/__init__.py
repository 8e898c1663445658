"""One module an experiment. Each has `Settings`, `compute(settings, run)` and `draw(tables)`."""
