"""The mathematics: clean float arrays and weights in, iterates out. Private."""
