"""Source lists in the text format of WSClean and DP3."""
