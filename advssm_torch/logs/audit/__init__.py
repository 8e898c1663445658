"""What the audit measures on a recorded log: single readings, sustained spoofs, the model's fit, and alarms."""
