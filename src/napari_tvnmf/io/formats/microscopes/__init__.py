"""Light microscopes' own formats. Each opens a file as a container of `signals`."""
