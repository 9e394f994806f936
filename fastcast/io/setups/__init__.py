"""Set-up files: their keys, and how they are loaded, changed and saved."""
