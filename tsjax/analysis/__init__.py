"""What a model and its factors say about the future."""
