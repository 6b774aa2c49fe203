"""Files of several named arrays, among which the cube has to be found."""
