"""A few of a baseline's times stand for all of them, exactly to a tolerance."""
