"""A module or folder for each file format. `io/registry.py` lists their readers."""
