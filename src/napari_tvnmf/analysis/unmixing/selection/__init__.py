"""What chooses: the `score` of a model, and what is `underlying` it. The `weights` are fitted."""
