"""From data models to the gridder: channels, polarisation, weights and frames."""
