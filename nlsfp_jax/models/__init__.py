"""The models m of p that the trust-region method can use."""
