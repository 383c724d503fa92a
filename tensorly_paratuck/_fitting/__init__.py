"""What knows no model. Start at ``pipeline.py``; ``model.py`` says what a model must provide."""
