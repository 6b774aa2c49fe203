"""Everything that imports Qt or napari. Private. Imports run down this list.

- `hooks`, `demo`: the readers, writers and samples that napari calls; `tvnmf demo`
- `inspect`, `unmix`, `denoise`: a folder for each widget, with its own state and parts
- `run`: what the Denoise and Unmix widgets share: Run, the preview, Save and two tabs
- `prepare`: the Prepare widget, whose work the others can ask for too
- `cube_widget`: the base of those three: a cube to work on, Run and Cancel, a plot
- `plots`, `controls`: the pieces that widgets are built from
- `results`: each cube's requests and results, which outlive the widgets
- `layers`: layers as cubes, and results as layers
- `tasks`, `warm_up`: work off the main thread
"""
