"""The parameter table, its defaults and constraints, and the matrices compiled from it."""
