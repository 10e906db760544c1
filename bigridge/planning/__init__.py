"""From shapes, a request and resources to a route and its memory. Nothing here reads X."""
