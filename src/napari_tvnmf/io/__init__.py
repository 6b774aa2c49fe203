"""Reading and writing files, one module per format. Private.

`saving` chooses a writer: `result`, `images` (of a cube, or of an unmixing's `maps`), `plot` or
`report`. All write through `atomic`.
"""
