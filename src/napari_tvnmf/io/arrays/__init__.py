"""Arrays that stay in their files and are read in parts."""
