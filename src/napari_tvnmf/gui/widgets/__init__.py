"""The Denoise, Unmix and Inspect widgets, and their parts."""
