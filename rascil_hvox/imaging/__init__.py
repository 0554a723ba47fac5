"""The measurement operator, with its responses, models, weighting and passes over the data; and templates."""
