"""A fit of any model. Start at ``pipeline.py``; ``model.py`` says what a model must provide."""
