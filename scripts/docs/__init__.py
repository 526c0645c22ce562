"""Generates the docs' tables and pictures: `python -m scripts.docs [PART ...]`."""
