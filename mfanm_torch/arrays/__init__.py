"""Real arrays: their responses, learned from any captures or measured from one known source."""
