"""The signal model: geometry, channels, noise and bounds."""
