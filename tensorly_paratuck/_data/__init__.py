"""From the user's containers to one interface for slices, which ``slices.py`` defines."""
