"""Kalman filters and smoothers as layers."""
