"""HEALPix maps from files."""
