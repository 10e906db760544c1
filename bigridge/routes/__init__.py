"""From inputs to a spectrum and a basis: a folder for each route, and the plan that picks one."""
