"""Tables of spectra, and maps, as text or in a spreadsheet.

`reader` or `workbook` gives pieces of text, which `cells` turns into rows of numbers. `body` finds
the table among the first rows, and `growing` adds the rest, to give a `table`. `maps` then looks
for a map in it (`witec`, `long_form`, `positions`), and `spectra` for spectra (`orientation`).
"""
