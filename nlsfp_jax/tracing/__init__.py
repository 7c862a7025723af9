"""The user's callables and pytrees, made flat, and the interpreters of their jaxprs."""
