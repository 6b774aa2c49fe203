"""Each cube's requests and results. They outlive the widgets, and lay out none."""
