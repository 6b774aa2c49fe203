"""The options of `prepare`, `denoise` and `unmix`, each declared once."""
