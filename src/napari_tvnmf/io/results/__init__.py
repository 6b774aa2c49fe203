"""What the plugin saves and opens again: results, maps, region tables and settings."""
