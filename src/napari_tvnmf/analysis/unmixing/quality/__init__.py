"""How far to trust an unmixing: its `residuals`, and then the `warnings` that follow."""
