"""From moments to paths: decomposition, pairing, refinement, counts and delays."""
