"""Deconvolvers, their description of the PSF, and the restoring beam; on either mesh."""
