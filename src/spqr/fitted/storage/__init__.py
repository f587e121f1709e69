"""The model file, and the summaries of a fit that it stores."""
