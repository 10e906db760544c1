"""What users hold: a summary, and the fits, predictions and tables that come from it."""
