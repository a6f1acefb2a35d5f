"""Grids, ray lists, scans and phantoms."""
