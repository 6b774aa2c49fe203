"""The one pass that draws a `sample` to learn from: `windows` around pixels, and `patches`.

It leaves out the `outcasts`.
"""
