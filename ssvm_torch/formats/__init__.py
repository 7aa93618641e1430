"""One file format a module: bytes to values and back."""
