"""Data that breaks the model: unequal antennas, noise that is not white, and timing offsets."""
