"""Tables: columns of numbers and of text, found by name or position."""
