"""What the formats share: limits, partial reads, and the way from a stored array to a cube."""
