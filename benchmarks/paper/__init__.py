"""The experiments of the paper, one script each, scaled to a two-core machine."""
