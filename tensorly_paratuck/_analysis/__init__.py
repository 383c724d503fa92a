"""What follows a fit: uniqueness, the choice of rank, and new slices."""
