"""Solvers for the reduced problem."""
