"""The benchmark behind `mfanm bench`."""
