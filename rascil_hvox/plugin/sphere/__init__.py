"""RASCIL's functions of images, for a HealpixImage. Each has the name and parameters of the one it replaces."""
