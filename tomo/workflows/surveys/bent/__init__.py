"""Surveys along bent rays: their ground, their start, and the way down to a weight."""
