"""Plain typed data: cubes, spectra, results and errors. Private.

`settings` declares the options, and `presentation` says how a result is named and shown.
"""
