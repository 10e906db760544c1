"""From what the caller passed to checked, aligned sources: roles, ids, categories and alleles."""
