"""The Denoise widget, and the runs that it shows."""
