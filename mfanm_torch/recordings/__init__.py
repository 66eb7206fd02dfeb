"""From microphone recordings to the snapshots that an estimator takes, and on to sources."""
