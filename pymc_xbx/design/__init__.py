"""A model as plain typed data: rows and draws in, parameters out."""
