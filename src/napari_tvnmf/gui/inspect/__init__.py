"""The Inspect widget."""
