"""A result as a PDF report, and as the command's summary picture.

- `document`: the two files
- `figure`: the layout of the figure that both have; `panels` is what it shows of the image, and
  `spectra` its plots
- `plot`: spectra drawn for a file, which Save also offers alone
- `typesetting`: running text and tables, page after page
- `methods`: the paragraph on what was run; `findings`: what came of it, in words
"""
