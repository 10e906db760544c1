"""From open tables to aligned sources: roles, the join by id, categories, and the schema."""
