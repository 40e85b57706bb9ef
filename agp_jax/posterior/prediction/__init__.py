"""Predictions at new and left-out rows, with their uncertainty."""
