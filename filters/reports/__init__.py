"""A result as text, tables, figures and a page."""
