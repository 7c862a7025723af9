"""Works through many problems: a pool of lanes, the problems that it leaves, and sharding."""
