"""Regenerates the stored data: `python -m scripts.stored_data STAGE`."""
