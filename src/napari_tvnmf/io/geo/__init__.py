"""Map projections, and what GDAL keeps in or beside an image of any format."""
