"""Comparing models by their evidence."""
