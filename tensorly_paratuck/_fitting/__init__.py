"""Least-squares refinement: one loop, one problem per model, a portfolio of starts."""
