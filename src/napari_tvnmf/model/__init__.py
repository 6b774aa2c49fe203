"""Plain typed data: cubes, spectra, settings, results and errors. Private."""
