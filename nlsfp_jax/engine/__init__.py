"""The loop, when it stops, and which run comes next."""
