"""UVFITS files: random groups, with AIPS's tables."""
