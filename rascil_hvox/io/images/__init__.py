"""Images: FITS of either mesh, and RASCIL's HDF5."""
