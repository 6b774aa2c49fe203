"""How far to trust an unmixing: `verdicts`, the margins of its `choices`, and `warnings`."""
