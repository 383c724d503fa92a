"""Input in all its forms, behind the few products that the solvers need."""
