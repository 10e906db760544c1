"""The files that bigridge writes."""
