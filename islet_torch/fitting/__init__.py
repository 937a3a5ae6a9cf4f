"""Batches in, estimate and report out: the passes and every collective."""
