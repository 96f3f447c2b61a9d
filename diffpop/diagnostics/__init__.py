"""Intervals for a fit, and checks of it."""
