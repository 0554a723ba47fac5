"""Primary beams and the horizon, and the measurement operator that sees the sky through them."""
