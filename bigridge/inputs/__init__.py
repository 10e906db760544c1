"""From open tables to aligned sources: roles, the join by id, categories, and what a fit recalls."""
