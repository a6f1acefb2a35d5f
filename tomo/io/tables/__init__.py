"""Picks, from text and spreadsheets."""
