"""Minimising an objective under terms. Nothing here knows a model or reads data."""
