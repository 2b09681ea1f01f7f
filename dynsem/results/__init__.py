"""Fit, and its summary, plots, report and storage."""
