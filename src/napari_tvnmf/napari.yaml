name: napari-tvnmf
display_name: TV-NMF
categories: [Image Processing, IO, Visualization]
contributions:
  commands:
    - id: napari-tvnmf.prepare
      title: Prepare raw spectra
      python_name: napari_tvnmf.gui.prepare.widget:Prepare
    - id: napari-tvnmf.denoise
      title: Denoise a hyperspectral cube
      python_name: napari_tvnmf.gui.denoise.widget:Denoise
    - id: napari-tvnmf.unmix
      title: Unmix a hyperspectral cube
      python_name: napari_tvnmf.gui.unmix.widget:Unmix
    - id: napari-tvnmf.inspect
      title: Inspect spectra
      python_name: napari_tvnmf.gui.inspect.widget:Inspect
    - id: napari-tvnmf.read
      title: Open a cube, a result or a spectral library
      python_name: napari_tvnmf.gui.hooks.reader:get_reader
    - id: napari-tvnmf.write_result
      title: Save a result
      python_name: napari_tvnmf.gui.hooks.writers:write_layers
    - id: napari-tvnmf.paper_scene
      title: The paper's scene
      python_name: napari_tvnmf.gui.hooks.samples:paper_scene
    - id: napari-tvnmf.shapes_scene
      title: Shapes and shading
      python_name: napari_tvnmf.gui.hooks.samples:shapes_scene
    - id: napari-tvnmf.fluorescence_scene
      title: Cells with four dyes (fluorescence)
      python_name: napari_tvnmf.gui.hooks.samples:fluorescence_scene
    - id: napari-tvnmf.raman_scene
      title: Tablet (Raman)
      python_name: napari_tvnmf.gui.hooks.samples:raman_scene
    - id: napari-tvnmf.eds_scene
      title: Rock (EDS)
      python_name: napari_tvnmf.gui.hooks.samples:eds_scene

  widgets:
    - { command: napari-tvnmf.prepare, display_name: Prepare }
    - { command: napari-tvnmf.denoise, display_name: Denoise }
    - { command: napari-tvnmf.unmix, display_name: Unmix }
    - { command: napari-tvnmf.inspect, display_name: Inspect }

  menus:
    napari/layers/filter:
      - command: napari-tvnmf.prepare
      - command: napari-tvnmf.denoise
    napari/layers/classify:
      - command: napari-tvnmf.unmix
    napari/layers/measure:
      - command: napari-tvnmf.inspect

  readers:
    - command: napari-tvnmf.read
      accepts_directories: true
      filename_patterns: [
        "*.hdr", "*.img", "*.dat", "*.raw", "*.bsq", "*.bil", "*.bip", "*.bin", "*.sli", "*.hyspex",
        "*.tif", "*.tiff", "*.lsm", "*.btf", "*.tf8", "*.tf2", "*.gtif", "*.qptiff", "*.stk",
        "*.ome", "*.ims", "*.[0-9][0-9][0-9]",
        "*.mat", "*.hspy", "*.npy", "*.npz", "*.zarr", "*.zspy", "zarr.json",
        "*.h5", "*.hdf5", "*.hdf", "*.he5", "*.nc", "*.nc4", "*.nxs", "*.ptir",
        "*.txt", "*.csv", "*.tsv", "*.asc", "*.xyz", "*.dpt", "*.prn", "*.tab",
        "*.xlsx", "*.xlsm", "*.jdx", "*.dx", "*.jcm", "*.jcamp", "*.spc", "*.[0-9]", "*.[0-9][0-9]",
        "*.lif", "*.lof", "*.nd2", "*.czi", "*.wip", "*.wid", "*.dmt", "*.dms", "*.dmd", "*.bsp",
        # With the vendor extra.
        "*.dm3", "*.dm4", "*.wdf", "*.bcf", "*.spx", "*.sur", "*.pro", "*.xml", "*.rpl", "*.tvf",
        "*.emd", "*.ser", "*.emi", "*.elid", "*.spd", "*.lsd", "*.pts", "*.asw", "*.eds", "*.prz",
        "*.msa", "*.emsa", "*.ems", "*.mas",
        # Not read, but their user is told what to export.
        "*.l6m", "*.ngc", "*.fsm", "*.map", "*.mapx",
        # ENVI binaries often have no suffix. "*" would make napari ask about every other file.
        "[!.][!.][!.]", "[!.][!.][!.][!.]", "[!.][!.][!.][!.][!.]", "[!.][!.][!.][!.][!.][!.]",
        "*[!.][!.][!.][!.][!.][!.][!.]",
      ]

  writers:
    - command: napari-tvnmf.write_result
      display_name: result
      layer_types: &layers ["image+", "labels*"]
      filename_extensions: [.zarr]
    - command: napari-tvnmf.write_result
      display_name: maps or cube as TIFF
      layer_types: *layers
      filename_extensions: [.tif, .tiff]
    - command: napari-tvnmf.write_result
      display_name: maps or cube as ENVI
      layer_types: *layers
      filename_extensions: [.hdr]
    - command: napari-tvnmf.write_result
      display_name: spectra
      layer_types: *layers
      filename_extensions: [.csv, .sli]

  sample_data:
    - { command: napari-tvnmf.shapes_scene, key: shapes, display_name: Shapes and shading }
    - { command: napari-tvnmf.fluorescence_scene, key: fluorescence, display_name: Cells with four dyes (fluorescence) }
    - { command: napari-tvnmf.raman_scene, key: raman, display_name: Tablet (Raman) }
    - { command: napari-tvnmf.eds_scene, key: eds, display_name: Rock (EDS) }
    - { command: napari-tvnmf.paper_scene, key: paper, display_name: The paper's scene }
