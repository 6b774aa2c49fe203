"""What a file says about its array, and the one way from there to a `Cube`."""
