"""Make a summary: check the request, run its plan, and merge, add to or redo the result."""
