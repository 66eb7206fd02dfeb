"""Unrolled ADMM over delay and direction, which estimates the channel itself."""
