"""Run any job over blocks, within a budget, on threads or on a cluster. It knows no statistics."""
