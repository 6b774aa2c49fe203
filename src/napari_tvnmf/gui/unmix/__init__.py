"""The Unmix widget, its tabs and menus, and the runs that it shows."""
