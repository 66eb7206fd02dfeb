"""From recordings of sound or radio to the snapshots that an estimator takes, and on to sources."""
