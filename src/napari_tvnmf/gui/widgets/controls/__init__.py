"""The controls that make a request.

- `layer_chooser`: a list of the viewer's layers
- `source_chooser`: the cube, as a layer and its spectral axis
- `options`: one control for each declared option
"""
