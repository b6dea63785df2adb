"""Item models, and the coding of answers."""
