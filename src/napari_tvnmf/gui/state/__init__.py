"""What the widgets share and act on. Nothing here lays out a widget."""
