"""Comparing methods on channels whose truth is known, and the usual peers to compare with."""
