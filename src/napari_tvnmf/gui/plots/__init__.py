"""Line plots, and the curves that they draw."""
