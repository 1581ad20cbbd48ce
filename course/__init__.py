"""Release and grade the book's assignments. Run it as ``python -m course``."""
