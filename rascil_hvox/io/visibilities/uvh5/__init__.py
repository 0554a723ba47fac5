"""UVH5 files, of pyuvdata."""
