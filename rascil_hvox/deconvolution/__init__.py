"""Solvers: CLEAN, its description of the PSF, and the restoring beam; on either mesh."""
