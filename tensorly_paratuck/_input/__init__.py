"""From the user's containers to checked and aligned slices. Start at ``reading.py``."""
