"""The `mfanm` command."""
