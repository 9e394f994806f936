"""TOML, FITS and tables in; results out. No file is ever executed or unpickled."""
