"""Primary beams and the horizon, as a response of the measurement operator."""
