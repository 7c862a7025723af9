"""The public functions. Each checks its arguments, and hands a `Spec` to `frontend/`."""
