"""The parts of the benchmark. Each yields tables."""
