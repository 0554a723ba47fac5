"""The measurement operator, with its conventions, responses, weighting and templates."""
