"""The objects that users hold: a summary, and the fits and predictions that come from it."""
