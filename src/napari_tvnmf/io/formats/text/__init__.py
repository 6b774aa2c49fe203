"""Tables of spectra, and maps, as text or in a spreadsheet.

`lines` or `workbook` gives pieces of text. `rows` turns them into numbers, by the rules in `cells`.
`body` finds the table among the first rows, and `table` reads the rest. `maps` then looks for a
map in it, by WITec's layouts in `witec` or by `positions`, and `spectra` for spectra, by their
`orientation`.
"""
