"""Reading and writing files. Private. Imports run down this list.

- `reading`, `saving`: the entry points; `registry` decides which reader a file goes to
- `results`: what the plugin itself saves: results, maps, tables and settings
- `formats`: a module or folder for each file format
- `geo`: map projections, and what GDAL keeps in or beside an image
- `metadata`: what a file says about its axes, and the way from there to a `Cube`
- `arrays`: stored arrays, read in parts
- `files`: atomic writes, errors, limits and text encodings
"""
