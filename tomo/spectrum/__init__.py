"""Singular values: a few exactly, some for free, or all of them roughly."""
