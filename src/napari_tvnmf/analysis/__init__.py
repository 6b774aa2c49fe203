"""From a user's cube to a result. Private.

Imports run down this list:

- `fault_map`: where a cube is repaired
- `glimpse`: a thumbnail of the maps at other settings
- `series`: one set of endmembers for several cubes
- `preview`: one region again, as a slider moves
- `unmixing`, `denoising`: the two pipelines
- `job`, `implied_options`: a checked request, and what its known spectra imply
- `preparation`: references, alignment, binning and baselines
- `estimation`: what every method first learns about a cube
- `spectra`: comparing, resampling and picking spectra
- `execution`: blocks, tiles, threads and memory
- `inputs`: checking and reading a user's array
"""
