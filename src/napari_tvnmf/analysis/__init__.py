"""From a user's cube to a result: masks, noise, subspace and automatic choices. Private."""
