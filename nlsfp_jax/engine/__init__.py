"""The loop that every method runs in, when a run ends, and which run comes next."""
