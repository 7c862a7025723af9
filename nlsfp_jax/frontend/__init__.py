"""From a user's arguments to a compiled call, and from its outcome to a `Solution`."""
