"""Experiments on an agent of your choice, under the whole attack suite."""
