"""How far to trust an unmixing: `verdicts` on its endmembers, its `residuals`, and `warnings`."""
