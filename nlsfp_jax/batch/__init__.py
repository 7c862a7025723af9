"""Many problems or many starts: the lane pool, sampling and sharding."""
