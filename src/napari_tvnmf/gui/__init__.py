"""Everything that imports Qt or napari. Private. Imports run down this list.

- `hooks` and `demo`: the readers, writers and samples that napari calls; `tvnmf demo`
- `widgets`: the docks
- `state`: each cube's requests and results, which outlive the docks
- `layers`: layers as cubes, and results as layers
- `tasks`: work off the main thread
"""
