"""Data models: `HealpixImage`, and RASCIL's `Visibility` and `Image` read by their schema."""
