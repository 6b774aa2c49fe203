"""The parts of a widget that start work.

- `context`: the request, output, task and status line that all parts share
- `preview`: the visible region at the sliders' values
- `footer`: earlier results, Save with its `formats`, Keep layers and Repeat
- `preparing`: a step that a result advises or a settings file asks for
- `progress`, `warm_up`: the bar, and compiling before the first run
"""
