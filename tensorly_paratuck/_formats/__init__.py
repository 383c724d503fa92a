"""Decompositions as objects: factors, canonical form, reports and files."""
