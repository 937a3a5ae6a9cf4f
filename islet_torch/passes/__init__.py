"""Batches in, sums out: sources, checks, devices, folds and every collective."""
