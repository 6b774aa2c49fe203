"""How a result is named, ordered, coloured and worded, alike on screen and in files."""
