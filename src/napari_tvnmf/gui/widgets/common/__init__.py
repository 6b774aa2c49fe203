"""What every widget is built from.

- `parts`: buttons, rows, tables and labels
- `pages`: tabs that share a plot
- `docking`: where a widget opens, and how it lets go
- `dialogs`: the questions that the plugin asks
"""
