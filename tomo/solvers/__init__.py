"""Iterative methods, one a file. They see an operator, never a grid."""
