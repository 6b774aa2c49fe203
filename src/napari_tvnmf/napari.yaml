name: napari-tvnmf
display_name: TV-NMF
