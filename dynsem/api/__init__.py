"""The public functions. They check their arguments and hold no statistics."""
