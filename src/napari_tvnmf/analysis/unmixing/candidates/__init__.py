"""Fitted rivals: `families` of models, the `search` through them, and the `readings` they give."""
