"""The dock widgets. Imports run down this list.

- `prepare`, `denoise`, `unmix`, `inspector`: the widgets that the manifest offers
- `runner`: what the widgets with a Run button share, put together from the parts below
- `tabs`: their pages
- `running`: the state that those pages share, the live preview and the footer
- `controls` and `plots`: choosing layers and options; drawing curves
- `common`: layout, docking and dialogs
"""
