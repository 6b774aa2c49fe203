"""The Prepare widget, its request, and the layer that it adds."""
