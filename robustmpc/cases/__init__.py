"""Case files: their loading, one module per model, and the built-in ones."""
