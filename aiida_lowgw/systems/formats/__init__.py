"""One reader for each family of structure files. `reading.py` chooses among them."""
