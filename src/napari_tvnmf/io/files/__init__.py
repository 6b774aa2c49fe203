"""Any file, whatever its format: atomic writes, errors, limits and text encodings."""
