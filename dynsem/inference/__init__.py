"""Functions of a Solution: errors, tests, bootstrap, forecasts and diagnostics."""
