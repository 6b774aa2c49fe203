"""The parts of a widget that start work.

- `context`: the request, output, task and status line that all parts share
- `preview`: the visible region at the sliders' values
- `footer`: Save, Keep layers and Repeat
"""
