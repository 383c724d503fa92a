"""Many ParaTuck-2 problems of one shape, fitted side by side by the same objective and steps."""
