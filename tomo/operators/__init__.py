"""Jacobians, projectors, weights, differences and their stacking."""
