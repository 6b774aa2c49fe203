"""Tables of spectra, and maps, as text or in a spreadsheet.

`reader` finds the `table` in a file or a `workbook`, by the rules in `cells`. `maps` then looks for
a map in it (`witec`, `positions`), and `spectra` for spectra, by their `orientation`, in `pairs`
of columns or as mixing `matrices`.
"""
