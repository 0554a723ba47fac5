"""The options of whole jobs, each declared once. Nothing heavy is imported, so that --help answers at once."""
