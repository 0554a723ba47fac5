"""The tuned evaluators: a facet of regular pixels in its own tangent frame, and any points through a facet."""
