"""A study's result for its readers: the pictures, and the page."""
