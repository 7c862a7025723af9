"""The user's callables and pytrees, made flat."""
